{{- if eq .Values.mode "cluster" -}}
# Replicas share a PostgreSQL database and have no leader. Each issues its own certificate when it starts.
apiVersion: apps/v1
kind: Deployment
metadata: {name: topology}
spec:
  replicas: {{ .Values.topology.replicas }}
  strategy: {rollingUpdate: {maxUnavailable: 0, maxSurge: 1}}
  selector: {matchLabels: {app: topology}}
  template:
    metadata:
      labels: {app: topology}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8971"}
    spec:
      terminationGracePeriodSeconds: 30
      {{- include "cellgate.pod" . | nindent 6 }}
      {{- include "cellgate.spread" "topology" | nindent 6 }}
      containers:
        - name: topology
          {{- include "cellgate.container" . | nindent 10 }}
          args: [topology, --listen, "0.0.0.0:8970", --ops-listen, "0.0.0.0:8971", --log-format, json]
          # As variables, these also serve `kubectl exec deploy/topology -- cellgate …`.
          env:
            - {name: CELLGATE_DIR, value: /var/lib/cellgate}
            - {name: CELLGATE_CONFIG, value: /etc/cellgate/config.toml}
            {{- include "cellgate.env" . }}
          envFrom: [{secretRef: {name: database}}]
          ports: [{name: grpc, containerPort: 8970}, {name: ops, containerPort: 8971}]
          {{- include "cellgate.probes" . | nindent 10 }}
          resources: {{ toJson .Values.topology.resources }}
          volumeMounts:
            - {name: config, mountPath: /etc/cellgate, readOnly: true}
            - {name: state, mountPath: /var/lib/cellgate}
            - {name: pki, mountPath: /var/lib/cellgate/pki}
            - {name: authority, mountPath: /var/lib/cellgate/pki/ca.crt, subPath: ca.crt, readOnly: true}
            - {name: authority, mountPath: /var/lib/cellgate/secrets, readOnly: true}
      volumes:
        - {name: config, configMap: {name: {{ include "cellgate.configMap" . }}}}
        - {name: authority, secret: {secretName: authority}}
        - {name: state, emptyDir: {}}
        - {name: pki, emptyDir: {medium: Memory}}
---
apiVersion: v1
kind: Service
metadata: {name: topology}
spec:
  selector: {app: topology}
  ports: [{name: grpc, port: 8970, targetPort: grpc}]
---
{{ include "cellgate.disruptionBudget" "topology" }}
{{- end }}
