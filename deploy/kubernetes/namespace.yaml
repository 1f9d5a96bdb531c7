apiVersion: v1
kind: Namespace
metadata:
  name: cellgate
  labels: {pod-security.kubernetes.io/enforce: restricted}
