# promtool test rules deploy/prometheus/alerts.test.yml
# Every series is well for its first ten minutes, and at fault by the eightieth.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="cellgate-cell", instance="a"}', values: 1x9 0x90}
      - {series: 'cellgate_topology_connected{instance="a"}', values: 1x9 0x90}
      - {series: 'cellgate_topology_database_up', values: 1x9 0x90}
      - {series: 'cellgate_clock_skew_seconds{instance="a"}', values: 1x9 -660x90}
      - {series: 'cellgate_topology_config_valid', values: 1x9 0x90}
      - {series: 'cellgate_certificate_expiry_timestamp_seconds{name="public"}', values: 1210200x100}
      - {series: 'cellgate_certificate_expiry_timestamp_seconds{name="router"}', values: 9000000x69 4000x30}
      - {series: 'cellgate_audit_dropped_total{instance="a"}', values: 0x9 1+1x90}
      - {series: 'cellgate_router_issuer_reachable{issuer="ci"}', values: 1x9 0x90}
      - {series: 'cellgate_topology_cell_up{cell="1"}', values: 1x9 0x90}
      - {series: 'cellgate_topology_cell_up{cell="2", instance="a"}', values: 0x100}
      - {series: 'cellgate_topology_cell_up{cell="2", instance="b"}', values: 1x100}
      - {series: 'cellgate_cell_probe_success{cell="1"}', values: 1x9 0x90}
      - {series: 'cellgate_cell_disk_free_bytes{cell="1"}', values: 2000000000x9 1000000000x90}
      - {series: 'cellgate_cell_damaged_total{cell="1"}', values: 0x29 1x70}
      - {series: 'cellgate_cell_bucket_lost_total{cell="1", what="content"}', values: 0x59 5x40}
      - {series: 'cellgate_cell_bucket_failing{cell="1"}', values: 0x9 1x90}
      - {series: 'cellgate_topology_sequence_saturation_ratio{cell="1"}', values: 0.79x9 0.81x90}
      - {series: 'cellgate_router_calls_total{tenant="spoke-ab", result="error"}', values: 0+1x9 20+10x90}
      - {series: 'cellgate_router_calls_total{tenant="spoke-ab", result="ok"}', values: 0+100x100}
      - {series: 'cellgate_router_calls_total{tenant="unknown", result="error"}', values: 0+100x100}
      - {series: 'cellgate_router_queue_wait_p95_seconds{instance="a", tenant="spoke-ab"}', values: 0.001x9 0.3x90}
      - {series: 'cellgate_router_queue_wait_p95_seconds{instance="a", tenant="spoke-idle"}', values: 0x100}
      # A flood beside a quiet tenant is no fault, and nor is a tenant that evicts late or not at all.
      - {series: 'cellgate_router_queue_wait_p95_seconds{instance="b", tenant="spoke-ab"}', values: 0.3x100}
      - {series: 'cellgate_router_queue_wait_p95_seconds{instance="b", tenant="spoke-quiet"}', values: 0.001x100}
      - {series: 'cellgate_cell_eviction_age_seconds{cell="1", tenant="spoke-quiet"}', values: 86400x100}
      - {series: 'cellgate_cell_eviction_age_seconds{cell="1", tenant="spoke-idle"}', values: NaN+0x100}
      - {series: 'cellgate_cell_eviction_age_seconds{cell="1", tenant="spoke-ab"}', values: 10800x9 600x90}
      - {series: 'cellgate_cell_broken_promises_total{tenant="spoke-ab", cause="eviction"}', values: 0x59 3x40}
      - {series: 'cellgate_cell_standby_lag_seconds{tenant="spoke-ab"}', values: 1x9 400x90}
      - {series: 'cellgate_execution_pool_ready{cell="1", pool="linux"}', values: 1x9 0x90}
    promql_expr_test:
      # Not even pending.
      - {expr: ALERTS, eval_time: 9m, exp_samples: []}
    alert_rule_test:
      - alertname: CellgateProcessDown
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, job: cellgate-cell, instance: a}
            exp_annotations: {summary: "a does not answer scrapes"}
      - alertname: CellgateTopologyUnreachable
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a cannot reach topology, and learns of no edit or revocation"}
      - alertname: CellgateDatabaseDown
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Topology cannot reach its database, and can change nothing"}
      - alertname: CellgateClockWrong
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "The clock of a differs from the cluster's time"}
      - alertname: CellgateConfigInvalid
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "config.toml is invalid; cellgate status names the line"}
      - alertname: CellgateCertificateExpiring
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, name: public}
            exp_annotations: {summary: "The certificate public expires within 14 days"}
      - alertname: CellgateCertificateExpired
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, name: router}
            exp_annotations: {summary: "The certificate router has expired"}
      - alertname: CellgateAuditRecordsDropped
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a is dropping audit records"}
      - alertname: CellgateIssuerUnreachable
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, issuer: ci}
            exp_annotations: {summary: "The keys of ci cannot be refreshed"}
      - alertname: CellgateCellDown
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, cell: "1"}
            exp_annotations: {summary: "Cell 1 is down"}
      - alertname: CellgateCellProbeFailing
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, cell: "1"}
            exp_annotations: {summary: "Cell 1 cannot read back what it writes"}
      - alertname: CellgateCellDiskLow
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, cell: "1"}
            exp_annotations: {summary: "Cell 1 has less than 1 GiB of disk left"}
      - alertname: CellgateCellDamage
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, cell: "1"}
            exp_annotations: {summary: "Cell 1 found damaged content; check its disk"}
      - alertname: CellgateBucketFailing
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, cell: "1"}
            exp_annotations: {summary: "Cell 1 cannot write to its object store"}
      - alertname: CellgateBucketLosing
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, cell: "1"}
            exp_annotations: {summary: "Cell 1 has lost objects of its bucket; check its lifecycle rules"}
      - alertname: CellgatePoolNotReady
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, cell: "1", pool: linux}
            exp_annotations: {summary: "Cell 1 cannot run actions in the pool linux"}
      - alertname: CellgateSequenceSaturated
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, cell: "1"}
            exp_annotations: {summary: "Cell 1 has used over 80% of its ids; add a sequence range"}
      - alertname: CellgateCallsFailing
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, tenant: spoke-ab}
            exp_annotations: {summary: "Over 5% of the calls of spoke-ab fail"}
      - alertname: CellgateTenantsWaiting
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "At a most busy tenants wait over 100 ms; add cores, routers or cells"}
      - alertname: CellgateCacheTooSmall
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, cell: "1", tenant: spoke-ab}
            exp_annotations:
              summary: >-
                On cell 1, entries of spoke-ab leave within three hours of their last use;
                raise cache_gib or capacity_gib, as cellgate status says
      - alertname: CellgatePromisesBroken
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: spoke-ab, cause: eviction}
            exp_annotations: {summary: "spoke-ab lost blobs that builds count on (eviction)"}
      - alertname: CellgateStandbyLagging
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: spoke-ab}
            exp_annotations: {summary: "The standby of spoke-ab is over five minutes behind"}
