{{- if eq .Values.mode "cluster" -}}
# The pod cell-N is the cell with id N.
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: cell}
spec:
  replicas: {{ .Values.cells.replicas }}
  ordinals: {start: 1}
  serviceName: cell
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector: {matchLabels: {app: cell}}
  template:
    metadata:
      labels: {app: cell}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8991"}
    spec:
      # Up to 20 s to drain, and then the store closes.
      terminationGracePeriodSeconds: 60
      {{- include "cellgate.pod" . | nindent 6 }}
      {{- include "cellgate.spread" "cell" | nindent 6 }}
      containers:
        - name: cell
          {{- include "cellgate.container" . | nindent 10 }}
          args:
            - cell
            - --id=$(POD)
            - --topology=topology:8970
            - --identity=/etc/cellgate/identity.pem
            - --data-dir=/var/lib/cellgate/data
            - --listen=0.0.0.0:8981
            - --ops-listen=0.0.0.0:8991
            - --threads={{ .Values.cells.threads }}
            - --log-format=json
          env:
            - {name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            {{- include "cellgate.env" . }}
          ports: [{name: grpc, containerPort: 8981}, {name: ops, containerPort: 8991}]
          {{- include "cellgate.probes" . | nindent 10 }}
          # Its memory budget is three quarters of this limit, unless --memory-mib sets one.
          resources: {{ toJson .Values.cells.resources }}
          volumeMounts:
            # Each cell sees its own identity and no other.
            - {name: identities, mountPath: /etc/cellgate/identity.pem, subPathExpr: $(POD).pem, readOnly: true}
            - {name: data, mountPath: /var/lib/cellgate}
      volumes:
        - {name: identities, secret: {secretName: cells}}
  {{- include "cellgate.dataVolume" . | nindent 2 }}
---
apiVersion: v1
kind: Service
metadata: {name: cell}
spec:
  clusterIP: None
  selector: {app: cell}
  ports: [{name: ops, port: 8991, targetPort: ops}]
{{- range $id := untilStep 1 (int (add1 .Values.cells.replicas)) 1 }}
---
# A Service for each cell keeps its address across restarts. A pod's own would change, and DNS caches can hold the old
# one for as long as routers hold calls. Topology judges a cell's health, so readiness is left out of it.
apiVersion: v1
kind: Service
metadata: {name: cell-{{ $id }}}
spec:
  publishNotReadyAddresses: true
  selector: {statefulset.kubernetes.io/pod-name: cell-{{ $id }}}
  ports: [{name: grpc, port: 8981, targetPort: grpc}]
{{- end }}
---
{{ include "cellgate.disruptionBudget" "cell" }}
{{- end }}
