{{- if eq .Values.mode "single" -}}
# Its volume is the cluster folder, with the cluster's secrets.
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: cellgate}
spec:
  replicas: 1
  serviceName: router
  selector: {matchLabels: {app: cellgate}}
  template:
    metadata:
      labels: {app: cellgate}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8971"}
    spec:
      # Up to 20 s to drain, and then the store closes.
      terminationGracePeriodSeconds: 60
      {{- include "cellgate.pod" . | nindent 6 }}
      containers:
        - name: cellgate
          {{- include "cellgate.container" . | nindent 10 }}
          args:
            - serve
            - --listen=0.0.0.0:8980
            - --ops-listen=0.0.0.0:8971
            - --threads={{ .Values.cells.threads }}
            - --log-format=json
            {{- include "cellgate.tlsArgs" . }}
          # As variables, these also serve `kubectl exec cellgate-0 -- cellgate …`.
          env:
            - {name: CELLGATE_DIR, value: /var/lib/cellgate}
            - {name: CELLGATE_CONFIG, value: /etc/cellgate/config.toml}
            - {name: CELLGATE_NO_PRINT_KEY, value: "true"}
            {{- include "cellgate.env" . }}
          ports: [{name: clients, containerPort: 8980}, {name: ops, containerPort: 8971}]
          {{- include "cellgate.probes" . | nindent 10 }}
          resources: {{ toJson .Values.cells.resources }}
          volumeMounts:
            - {name: config, mountPath: /etc/cellgate, readOnly: true}
            - {name: data, mountPath: /var/lib/cellgate}
            {{- include "cellgate.tlsMount" . }}
      volumes:
        - {name: config, configMap: {name: {{ include "cellgate.configMap" . }}}}
        {{- include "cellgate.tlsVolume" . }}
  {{- include "cellgate.dataVolume" . | nindent 2 }}
{{- end }}
