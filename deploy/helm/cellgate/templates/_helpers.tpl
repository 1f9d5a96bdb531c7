{{/* What every pod's spec has. */}}
{{- define "cellgate.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
{{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" }}
{{- with index $.Values $key }}
{{ $key }}:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes the label `app` of the pods to keep apart. */}}
{{- define "cellgate.spread" -}}
topologySpreadConstraints:
  - {maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: ScheduleAnyway, labelSelector: {matchLabels: {app: {{ . }}}}}
{{- end }}

{{/* What every container has. */}}
{{- define "cellgate.container" -}}
{{- $tag := .Values.image.tag | default .Chart.AppVersion -}}
image: {{ printf "%s:%s" .Values.image.repository $tag | quote }}
securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
{{- end }}

{{/* The items that the values add to a container's `env`. */}}
{{- define "cellgate.env" -}}
{{- range .Values.env }}
            - {{ toJson . }}
{{- end }}
{{- end }}

{{- define "cellgate.probes" -}}
readinessProbe: {httpGet: {path: /readyz, port: ops}, periodSeconds: 2, timeoutSeconds: 2}
livenessProbe: {httpGet: {path: /healthz, port: ops}, periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 6}
{{- end }}

{{/* Takes the name of both the budget and the label `app`. */}}
{{- define "cellgate.disruptionBudget" -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: {{ . }}}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: {{ . }}}}
{{- end }}

{{- define "cellgate.dataVolume" -}}
volumeClaimTemplates:
  - metadata: {name: data}
    spec:
      accessModes: [ReadWriteOnce]
      resources: {requests: {storage: {{ .Values.cells.storage }}}}
      {{- with .Values.cells.storageClassName }}
      storageClassName: {{ quote . }}
      {{- end }}
{{- end }}

{{- define "cellgate.configMap" -}}
{{ .Values.existingConfigMap | default "config" }}
{{- end }}

{{/* The three items of a container that serves clients. Each is empty without TLS. */}}
{{- define "cellgate.tlsArgs" -}}
{{- if .Values.tls.secretName }}
            - --tls-cert=/etc/cellgate-tls/tls.crt
            - --tls-key=/etc/cellgate-tls/tls.key
{{- if .Values.tls.clientCa }}
            - --tls-client-ca=/etc/cellgate-tls/ca.crt
{{- end }}
{{- else if .Values.tls.clientCa }}
{{- fail "tls.clientCa needs tls.secretName" }}
{{- end }}
{{- end }}

{{- define "cellgate.tlsMount" -}}
{{- if .Values.tls.secretName }}
            - {name: tls, mountPath: /etc/cellgate-tls, readOnly: true}
{{- end }}
{{- end }}

{{- define "cellgate.tlsVolume" -}}
{{- with .Values.tls.secretName }}
        - {name: tls, secret: {secretName: {{ quote . }}}}
{{- end }}
{{- end }}
