{{- if not .Values.existingConfigMap -}}
apiVersion: v1
kind: ConfigMap
metadata: {name: config}
data:
  config.toml: |
    # The chart writes this file from its values.
    {{- .Values.config | nindent 4 }}
    {{- $isCluster := eq .Values.mode "cluster" }}

    [topology]
    address = "{{ ternary "topology" "127.0.0.1" $isCluster }}:8970"
    {{- range $index := until (ternary (int .Values.cells.replicas) 1 $isCluster) }}

    [[cells]]
    id = {{ add1 $index }}
    address = "{{ ternary (printf "cell-%d" (add1 $index)) "127.0.0.1" $isCluster }}:8981"
    {{- with $.Values.cells.config }}
    {{- . | nindent 4 }}
    {{- end }}
    {{- end }}
{{- end }}
