# scripts/manifests writes this file from deploy/helm/cellgate. Change it there, or patch it with kustomize.
# Nothing comes in but what stands here. What goes out is open, since only you know where the database, the OIDC
# issuers and the object stores are.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: operations}
spec:
  podSelector: {matchExpressions: [{key: app, operator: In, values: [cellgate, router, cell, topology, backup]}]}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: ops}]
      from: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: "monitoring"}}}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: router}
spec:
  podSelector: {matchLabels: {app: router}}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: clients}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: cell}
spec:
  podSelector: {matchLabels: {app: cell}}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: grpc}]
      from: [{podSelector: {matchExpressions: [{key: app, operator: In, values: [router, cell, topology]}]}}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: topology}
spec:
  podSelector: {matchLabels: {app: topology}}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: grpc}]
      from: [{podSelector: {matchExpressions: [{key: app, operator: In, values: [router, cell, topology]}]}}]
