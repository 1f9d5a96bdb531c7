# scripts/manifests writes this file from deploy/helm/cellgate. Change it there, or patch it with kustomize.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: backups
  # The backups outlive `helm uninstall`.
  annotations: {helm.sh/resource-policy: keep}
spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 10Gi}}}
---
# A backup holds the cluster's secrets: guard this volume as you do them.
apiVersion: batch/v1
kind: CronJob
metadata: {name: backup}
spec:
  schedule: "17 3 * * *"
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
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            fsGroup: 65532
            fsGroupChangePolicy: OnRootMismatch
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: backup
              image: "cellgate:0.1.0"
              securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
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
            - {name: config, configMap: {name: config}}
            - {name: pki, secret: {secretName: authority, items: [{key: ca.crt, path: ca.crt}]}}
            - {name: secrets, secret: {secretName: authority}}
            - {name: backups, persistentVolumeClaim: {claimName: backups}}
