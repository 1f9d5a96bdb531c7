# scripts/manifests writes this file from deploy/helm/cellgate. Change it there, or patch it with kustomize.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: router}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: router}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: router}
spec:
  replicas: 2
  strategy: {rollingUpdate: {maxUnavailable: 0, maxSurge: 1}}
  selector: {matchLabels: {app: router}}
  template:
    metadata:
      labels: {app: router}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8990"}
    spec:
      # 10 s to leave the load balancer, then up to 20 s to drain.
      terminationGracePeriodSeconds: 40
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - {maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: ScheduleAnyway, labelSelector: {matchLabels: {app: router}}}
      containers:
        - name: router
          image: "cellgate:0.1.0"
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          args:
            - router
            - --topology=topology:8970
            - --identity=/etc/cellgate/router.pem
            - --state-dir=/var/lib/cellgate
            - --listen=0.0.0.0:8980
            - --ops-listen=0.0.0.0:8990
            - --threads=2
            - --audit-log=-
            - --log-format=json
            - --tls-cert=/etc/cellgate-tls/tls.crt
            - --tls-key=/etc/cellgate-tls/tls.key
          ports: [{name: clients, containerPort: 8980}, {name: ops, containerPort: 8990}]
          lifecycle: {preStop: {exec: {command: [sleep, "10"]}}}
          readinessProbe: {httpGet: {path: /readyz, port: ops}, periodSeconds: 2, timeoutSeconds: 2}
          livenessProbe: {httpGet: {path: /healthz, port: ops}, periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 6}
          # Its memory budget is three quarters of this limit, unless --memory-mib sets one.
          resources: {"limits":{"memory":"2Gi"},"requests":{"cpu":"1","memory":"512Mi"}}
          volumeMounts:
            - {name: identity, mountPath: /etc/cellgate, readOnly: true}
            - {name: state, mountPath: /var/lib/cellgate}
            - {name: tls, mountPath: /etc/cellgate-tls, readOnly: true}
      volumes:
        - {name: identity, secret: {secretName: router}}
        - {name: state, emptyDir: {}}
        - {name: tls, secret: {secretName: "tls"}}
