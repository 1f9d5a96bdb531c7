# scripts/manifests writes this file from deploy/helm/cellgate. Change it there, or patch it with kustomize.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: cell}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: cell}}
---
apiVersion: v1
kind: Service
metadata: {name: cell}
spec:
  clusterIP: None
  selector: {app: cell}
  ports: [{name: ops, port: 8991, targetPort: ops}]
---
# A Service for each cell keeps its address across restarts. A pod's own would change, and DNS caches can hold the old
# one for as long as routers hold calls. Topology judges a cell's health, so readiness is left out of it.
apiVersion: v1
kind: Service
metadata: {name: cell-1}
spec:
  publishNotReadyAddresses: true
  selector: {statefulset.kubernetes.io/pod-name: cell-1}
  ports: [{name: grpc, port: 8981, targetPort: grpc}]
---
# A Service for each cell keeps its address across restarts. A pod's own would change, and DNS caches can hold the old
# one for as long as routers hold calls. Topology judges a cell's health, so readiness is left out of it.
apiVersion: v1
kind: Service
metadata: {name: cell-2}
spec:
  publishNotReadyAddresses: true
  selector: {statefulset.kubernetes.io/pod-name: cell-2}
  ports: [{name: grpc, port: 8981, targetPort: grpc}]
---
# The pod cell-N is the cell with id N.
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: cell}
spec:
  replicas: 2
  ordinals: {start: 1}
  serviceName: cell
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector: {matchLabels: {app: cell}}
  template:
    metadata:
      labels: {app: cell}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8991"}
    spec:
      # Up to 20 s to drain, and then the store closes.
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - {maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: ScheduleAnyway, labelSelector: {matchLabels: {app: cell}}}
      containers:
        - name: cell
          image: "cellgate:0.1.0"
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          args:
            - cell
            - --id=$(POD)
            - --topology=topology:8970
            - --identity=/etc/cellgate/identity.pem
            - --data-dir=/var/lib/cellgate/data
            - --listen=0.0.0.0:8981
            - --ops-listen=0.0.0.0:8991
            - --threads=2
            - --log-format=json
          env:
            - {name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
          ports: [{name: grpc, containerPort: 8981}, {name: ops, containerPort: 8991}]
          readinessProbe: {httpGet: {path: /readyz, port: ops}, periodSeconds: 2, timeoutSeconds: 2}
          livenessProbe: {httpGet: {path: /healthz, port: ops}, periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 6}
          # Its memory budget is three quarters of this limit, unless --memory-mib sets one.
          resources: {"limits":{"memory":"8Gi"},"requests":{"cpu":"1","memory":"2Gi"}}
          volumeMounts:
            # Each cell sees its own identity and no other.
            - {name: identities, mountPath: /etc/cellgate/identity.pem, subPathExpr: $(POD).pem, readOnly: true}
            - {name: data, mountPath: /var/lib/cellgate}
      volumes:
        - {name: identities, secret: {secretName: cells}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 200Gi}}
