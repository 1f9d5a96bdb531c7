{{- if eq .Values.mode "cluster" -}}
apiVersion: apps/v1
kind: Deployment
metadata: {name: router}
spec:
  replicas: {{ .Values.router.replicas }}
  strategy: {rollingUpdate: {maxUnavailable: 0, maxSurge: 1}}
  selector: {matchLabels: {app: router}}
  template:
    metadata:
      labels: {app: router}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8990"}
    spec:
      # 10 s to leave the load balancer, then up to 20 s to drain.
      terminationGracePeriodSeconds: 40
      {{- include "cellgate.pod" . | nindent 6 }}
      {{- include "cellgate.spread" "router" | nindent 6 }}
      containers:
        - name: router
          {{- include "cellgate.container" . | nindent 10 }}
          args:
            - router
            - --topology=topology:8970
            - --identity=/etc/cellgate/router.pem
            - --state-dir=/var/lib/cellgate
            - --listen=0.0.0.0:8980
            - --ops-listen=0.0.0.0:8990
            - --threads={{ .Values.router.threads }}
            - --audit-log=-
            - --log-format=json
            {{- include "cellgate.tlsArgs" . }}
          {{- if .Values.env }}
          env:
            {{- include "cellgate.env" . }}
          {{- end }}
          ports: [{name: clients, containerPort: 8980}, {name: ops, containerPort: 8990}]
          lifecycle: {preStop: {exec: {command: [sleep, "10"]}}}
          {{- include "cellgate.probes" . | nindent 10 }}
          # Its memory budget is three quarters of this limit, unless --memory-mib sets one.
          resources: {{ toJson .Values.router.resources }}
          volumeMounts:
            - {name: identity, mountPath: /etc/cellgate, readOnly: true}
            - {name: state, mountPath: /var/lib/cellgate}
            {{- include "cellgate.tlsMount" . }}
      volumes:
        - {name: identity, secret: {secretName: router}}
        - {name: state, emptyDir: {}}
        {{- include "cellgate.tlsVolume" . }}
---
{{ include "cellgate.disruptionBudget" "router" }}
{{- end }}
