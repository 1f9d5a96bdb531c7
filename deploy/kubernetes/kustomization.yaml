# `cellgate init --dir cluster` makes the secrets that this reads. See docs/deploy.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: cellgate
# For TLS, name router-tls.yaml in place of router.yaml, and add the Secret at the end of this file.
resources: [namespace.yaml, topology.yaml, router.yaml, service.yaml, cells.yaml, backup.yaml, network.yaml]
images:
  - {name: cellgate, newName: registry.example.com/cellgate, newTag: 0.1.0}

# With fixed names, an edit reaches the running pods and restarts none.
generatorOptions:
  disableNameSuffixHash: true
configMapGenerator:
  - {name: config, files: [config.toml]}
secretGenerator:
  - {name: database, envs: [cluster/database.env]}
  - {name: authority, files: [cluster/secrets/ca.key, cluster/secrets/master.key, cluster/pki/ca.crt]}
  - {name: router, files: [cluster/pki/router.pem]}
  - {name: cells, files: [cluster/pki/cell-1.pem, cluster/pki/cell-2.pem]}
  # - {name: tls, type: kubernetes.io/tls, files: [cluster/tls.crt, cluster/tls.key]}
