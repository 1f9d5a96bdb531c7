{{- if and (eq .Values.mode "cluster") .Values.backup.enabled -}}
# A backup holds the cluster's secrets: guard this volume as you do them.
apiVersion: batch/v1
kind: CronJob
metadata: {name: backup}
spec:
  schedule: {{ quote .Values.backup.schedule }}
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      activeDeadlineSeconds: 3600
      template:
        metadata:
          labels: {app: backup}
        spec:
          restartPolicy: OnFailure
          {{- include "cellgate.pod" . | nindent 10 }}
          containers:
            - name: backup
              {{- include "cellgate.container" . | nindent 14 }}
              # Old backups go only after a new one is written.
              command:
                - sh
                - -ec
                - |
                  cellgate backup --dir /var/lib/cellgate --config /etc/cellgate/config.toml "/backups/cellgate-$(date -u +%F).tar"
                  find /backups/cellgate-*.tar -mtime +90 -delete
              envFrom: [{secretRef: {name: database}}]
              resources: {requests: {cpu: 100m, memory: 256Mi}, limits: {memory: 1Gi}}
              volumeMounts:
                - {name: config, mountPath: /etc/cellgate, readOnly: true}
                - {name: pki, mountPath: /var/lib/cellgate/pki, readOnly: true}
                - {name: secrets, mountPath: /var/lib/cellgate/secrets, readOnly: true}
                - {name: backups, mountPath: /backups}
          volumes:
            - {name: config, configMap: {name: {{ include "cellgate.configMap" . }}}}
            - {name: pki, secret: {secretName: authority, items: [{key: ca.crt, path: ca.crt}]}}
            - {name: secrets, secret: {secretName: authority}}
            - {name: backups, persistentVolumeClaim: {claimName: backups}}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: backups
  # The backups outlive `helm uninstall`.
  annotations: {helm.sh/resource-policy: keep}
spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: {{ .Values.backup.storage }}}}}
{{- end }}
