# scripts/manifests writes this file from deploy/helm/cellgate. Change it there, or patch it with kustomize.
apiVersion: v1
kind: Service
metadata:
  name: router
spec:
  type: ClusterIP
  selector: {app: router}
  ports: [{name: clients, port: 8980, targetPort: clients}]
