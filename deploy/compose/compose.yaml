# A cluster on one host, with PostgreSQL, Prometheus and Grafana. See docs/deploy.md.
# compose.tls.yaml adds TLS.
name: cellgate

x-server: &server
  image: cellgate
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  # A server drains for up to 20 s, and a cell then closes its store.
  stop_grace_period: 60s
  depends_on:
    init: {condition: service_completed_successfully}

x-member: &member
  CELLGATE_TOPOLOGY: topology:8970
  CELLGATE_IDENTITY: /var/lib/cellgate/identity.pem

services:
  # Makes the cluster folder on the first start, and hands each process its own identity and no other.
  init:
    image: cellgate
    build: {context: ../.., dockerfile: deploy/Dockerfile}
    user: root
    network_mode: none
    entrypoint: [sh, -ec]
    command:
      - |
        test -e /cluster/secrets/master.key || cellgate init --dir /cluster --config /etc/cellgate/config.toml
        for name in router cell-1 cell-2; do
          test -e "/$$name/identity.pem" || cp "$$(cellgate cert issue --dir /cluster "$$name")" "/$$name/identity.pem"
          chown 65532:65532 "/$$name" "/$$name/identity.pem"
        done
        chown -R 65532:65532 /cluster
    volumes: ["./config:/etc/cellgate:ro", "cluster:/cluster", "router:/router", "cell-1:/cell-1", "cell-2:/cell-2"]

  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: cellgate
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?put it in .env}
    volumes: ["postgres:/var/lib/postgresql/data"]

  topology:
    <<: *server
    command: [topology, --listen, "0.0.0.0:8970", --ops-listen, "0.0.0.0:8971"]
    environment:
      CELLGATE_DIR: /var/lib/cellgate
      CELLGATE_CONFIG: /etc/cellgate/config.toml
      CELLGATE_DATABASE: postgres://cellgate:${POSTGRES_PASSWORD:?put it in .env}@postgres/cellgate
    volumes: ["./config:/etc/cellgate:ro", "cluster:/var/lib/cellgate"]
    ports: ["127.0.0.1:8971:8971"]

  router:
    <<: *server
    command: [router, --state-dir, /var/lib/cellgate/state, --listen, "0.0.0.0:8980", --ops-listen, "0.0.0.0:8990"]
    environment: *member
    # A router or a cell takes three quarters of its limit as its memory budget.
    mem_limit: 2g
    volumes: ["router:/var/lib/cellgate"]
    ports: ["127.0.0.1:8980:8980"]

  cell-1:
    <<: *server
    command: [cell, --id, "1", --data-dir, /var/lib/cellgate/data, --listen, "0.0.0.0:8981", --ops-listen, "0.0.0.0:8991"]
    environment: *member
    mem_limit: 4g
    volumes: ["cell-1:/var/lib/cellgate"]

  cell-2:
    <<: *server
    command: [cell, --id, "2", --data-dir, /var/lib/cellgate/data, --listen, "0.0.0.0:8981", --ops-listen, "0.0.0.0:8991"]
    environment: *member
    mem_limit: 4g
    volumes: ["cell-2:/var/lib/cellgate"]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    command: [--config.file=/etc/prometheus/prometheus.yml, --storage.tsdb.path=/prometheus, --storage.tsdb.retention.time=45d]
    volumes: ["../prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?put it in .env}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/cellgate.json
    volumes:
      - ../grafana/datasource.yml:/etc/grafana/provisioning/datasources/cellgate.yml:ro
      - ../grafana/provider.yml:/etc/grafana/provisioning/dashboards/cellgate.yml:ro
      - ../grafana/dashboard.json:/etc/grafana/dashboards/cellgate.json:ro
      - grafana:/var/lib/grafana
    ports: ["127.0.0.1:3000:3000"]

volumes: {cluster: {}, router: {}, cell-1: {}, cell-2: {}, postgres: {}, prometheus: {}, grafana: {}}
