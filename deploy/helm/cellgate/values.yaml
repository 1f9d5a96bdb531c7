# docs/deploy.md explains both modes. The objects have fixed names, so give each release a namespace of its own.

# single: one pod runs `cellgate serve`, and makes its own secrets on its volume.
# cluster: topology, routers and cells have pods of their own. It needs PostgreSQL and four Secrets.
mode: single

image:
  # What deploy/Dockerfile builds, in your registry.
  repository: cellgate
  # Default: the chart's appVersion.
  tag: ""
imagePullSecrets: []

# The rest of config.toml, after the [topology] and [[cells]] that the chart writes. An edit restarts no pod.
config: |
  env = "production"

  [[tenants]]
  name = "spoke-dev"
  cache_gib = 50
# A ConfigMap of your own with a whole config.toml, in place of the above.
existingConfigMap: ""

tls:
  # A Secret of type kubernetes.io/tls, such as cert-manager makes. A renewed one is served with no restart.
  secretName: ""
  # Whether that Secret's ca.crt vouches for client certificates.
  clientCa: false

# The Service `router`, which clients connect to.
service:
  type: ClusterIP
  annotations: {}

# Each server's memory budget is three quarters of its memory limit.
# These also describe the one pod of the single mode, except for `replicas`.
cells:
  replicas: 2
  threads: 2
  storage: 200Gi
  storageClassName: ""
  # More keys for each [[cells]] table, such as "capacity_gib = 150".
  config: ""
  resources: {requests: {cpu: "1", memory: 2Gi}, limits: {memory: 8Gi}}

router:
  replicas: 2
  threads: 2
  resources: {requests: {cpu: "1", memory: 512Mi}, limits: {memory: 2Gi}}

topology:
  replicas: 2
  resources: {requests: {cpu: 100m, memory: 256Mi}, limits: {memory: 1Gi}}

# In the cluster mode only.
backup:
  enabled: true
  schedule: "17 3 * * *"
  storage: 10Gi

networkPolicy:
  enabled: true
  # The namespace that may reach the operations ports.
  monitoringNamespace: monitoring

# For every server's container. Any flag can be given as its CELLGATE_… variable.
env: []
# For every pod.
nodeSelector: {}
tolerations: []
