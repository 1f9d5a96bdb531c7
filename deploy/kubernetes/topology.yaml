# scripts/manifests writes this file from deploy/helm/cellgate. Change it there, or patch it with kustomize.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: topology}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: topology}}
---
apiVersion: v1
kind: Service
metadata: {name: topology}
spec:
  selector: {app: topology}
  ports: [{name: grpc, port: 8970, targetPort: grpc}]
---
# Replicas share a PostgreSQL database and have no leader. Each issues its own certificate when it starts.
apiVersion: apps/v1
kind: Deployment
metadata: {name: topology}
spec:
  replicas: 2
  strategy: {rollingUpdate: {maxUnavailable: 0, maxSurge: 1}}
  selector: {matchLabels: {app: topology}}
  template:
    metadata:
      labels: {app: topology}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8971"}
    spec:
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - {maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: ScheduleAnyway, labelSelector: {matchLabels: {app: topology}}}
      containers:
        - name: topology
          image: "cellgate:0.1.0"
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          args: [topology, --listen, "0.0.0.0:8970", --ops-listen, "0.0.0.0:8971", --log-format, json]
          # As variables, these also serve `kubectl exec deploy/topology -- cellgate …`.
          env:
            - {name: CELLGATE_DIR, value: /var/lib/cellgate}
            - {name: CELLGATE_CONFIG, value: /etc/cellgate/config.toml}
          envFrom: [{secretRef: {name: database}}]
          ports: [{name: grpc, containerPort: 8970}, {name: ops, containerPort: 8971}]
          readinessProbe: {httpGet: {path: /readyz, port: ops}, periodSeconds: 2, timeoutSeconds: 2}
          livenessProbe: {httpGet: {path: /healthz, port: ops}, periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 6}
          resources: {"limits":{"memory":"1Gi"},"requests":{"cpu":"100m","memory":"256Mi"}}
          volumeMounts:
            - {name: config, mountPath: /etc/cellgate, readOnly: true}
            - {name: state, mountPath: /var/lib/cellgate}
            - {name: pki, mountPath: /var/lib/cellgate/pki}
            - {name: authority, mountPath: /var/lib/cellgate/pki/ca.crt, subPath: ca.crt, readOnly: true}
            - {name: authority, mountPath: /var/lib/cellgate/secrets, readOnly: true}
      volumes:
        - {name: config, configMap: {name: config}}
        - {name: authority, secret: {secretName: authority}}
        - {name: state, emptyDir: {}}
        - {name: pki, emptyDir: {medium: Memory}}
