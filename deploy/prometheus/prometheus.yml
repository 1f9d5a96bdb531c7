# The targets are those of deploy/compose. The alerts and the dashboard expect job names that begin with "cellgate".
global:
  scrape_interval: 5s
  evaluation_interval: 30s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: cellgate-topology
    static_configs: [{targets: ["topology:8971"]}]
  - job_name: cellgate-router
    static_configs: [{targets: ["router:8990"]}]
  - job_name: cellgate-cell
    static_configs: [{targets: ["cell-1:8991", "cell-2:8991"]}]
