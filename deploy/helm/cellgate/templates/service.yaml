apiVersion: v1
kind: Service
metadata:
  name: router
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector: {app: {{ ternary "router" "cellgate" (eq .Values.mode "cluster") }}}
  ports: [{name: clients, port: 8980, targetPort: clients}]
