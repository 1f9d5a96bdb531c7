groups:
  - name: cellgate-processes
    rules:
      - alert: CellgateProcessDown
        expr: up{job=~"cellgate.*"} == 0
        for: 3m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} does not answer scrapes"}
      - alert: CellgateTopologyUnreachable
        expr: cellgate_topology_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot reach topology, and learns of no edit or revocation"}
      - alert: CellgateDatabaseDown
        expr: cellgate_topology_database_up == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Topology cannot reach its database, and can change nothing"}
      - alert: CellgateClockWrong
        expr: abs(cellgate_clock_skew_seconds) > 5
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The clock of {{ $labels.instance }} differs from the cluster's time"}
      - alert: CellgateConfigInvalid
        expr: cellgate_topology_config_valid == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "config.toml is invalid; cellgate status names the line"}
      - alert: CellgateCertificateExpiring
        expr: cellgate_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "The certificate {{ $labels.name }} expires within 14 days"}
      - alert: CellgateCertificateExpired
        expr: cellgate_certificate_expiry_timestamp_seconds - time() <= 0
        labels: {severity: critical}
        annotations: {summary: "The certificate {{ $labels.name }} has expired"}
      - alert: CellgateAuditRecordsDropped
        expr: increase(cellgate_audit_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is dropping audit records"}
      - alert: CellgateIssuerUnreachable
        expr: cellgate_router_issuer_reachable == 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The keys of {{ $labels.issuer }} cannot be refreshed"}

  - name: cellgate-cells
    rules:
      - alert: CellgateCellDown
        expr: max by (cell) (cellgate_topology_cell_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Cell {{ $labels.cell }} is down"}
      - alert: CellgateCellProbeFailing
        expr: cellgate_cell_probe_success == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Cell {{ $labels.cell }} cannot read back what it writes"}
      - alert: CellgateCellDiskLow
        expr: cellgate_cell_disk_free_bytes < 2^30
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Cell {{ $labels.cell }} has less than 1 GiB of disk left"}
      - alert: CellgateCellDamage
        expr: increase(cellgate_cell_damaged_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "Cell {{ $labels.cell }} found damaged content; check its disk"}
      - alert: CellgateBucketFailing
        expr: cellgate_cell_bucket_failing == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Cell {{ $labels.cell }} cannot write to its object store"}
      - alert: CellgateBucketLosing
        expr: sum by (cell) (increase(cellgate_cell_bucket_lost_total[1h])) > 0
        labels: {severity: warning}
        annotations: {summary: "Cell {{ $labels.cell }} has lost objects of its bucket; check its lifecycle rules"}
      - alert: CellgatePoolNotReady
        expr: cellgate_execution_pool_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Cell {{ $labels.cell }} cannot run actions in the pool {{ $labels.pool }}"}
      - alert: CellgateSequenceSaturated
        expr: max by (cell) (cellgate_topology_sequence_saturation_ratio) > 0.8
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Cell {{ $labels.cell }} has used over 80% of its ids; add a sequence range"}

  - name: cellgate-tenants
    rules:
      - alert: CellgateCallsFailing
        expr: >
          sum by (tenant) (rate(cellgate_router_calls_total{result="error", tenant!="unknown"}[5m]))
          / sum by (tenant) (rate(cellgate_router_calls_total[5m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "Over 5% of the calls of {{ $labels.tenant }} fail"}
      # A tenant that floods the cluster waits behind its own calls, which is fair. So this counts the tenants that wait.
      - alert: CellgateTenantsWaiting
        expr: >
          count by (instance) (cellgate_router_queue_wait_p95_seconds > 0.1)
          / count by (instance) (cellgate_router_queue_wait_p95_seconds > 0) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "At {{ $labels.instance }} most busy tenants wait over 100 ms; add cores, routers or cells"}
      - alert: CellgateCacheTooSmall
        expr: cellgate_cell_eviction_age_seconds < 3 * 3600
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: >-
            On cell {{ $labels.cell }}, entries of {{ $labels.tenant }} leave within three hours of their last use;
            raise cache_gib or capacity_gib, as cellgate status says
      - alert: CellgatePromisesBroken
        expr: sum by (tenant, cause) (increase(cellgate_cell_broken_promises_total[30m])) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.tenant }} lost blobs that builds count on ({{ $labels.cause }})"}
      - alert: CellgateStandbyLagging
        expr: cellgate_cell_standby_lag_seconds > 300
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The standby of {{ $labels.tenant }} is over five minutes behind"}
