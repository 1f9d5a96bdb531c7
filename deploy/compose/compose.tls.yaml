# Serves clients with TLS: docker compose -f compose.yaml -f compose.tls.yaml up --detach
# User 65532 has to be able to read tls/tls.crt and tls/tls.key. A replaced pair is served at once.
services:
  router:
    environment:
      CELLGATE_TLS_CERT: /etc/cellgate-tls/tls.crt
      CELLGATE_TLS_KEY: /etc/cellgate-tls/tls.key
    volumes: ["./tls:/etc/cellgate-tls:ro"]
    # With TLS the port is for other hosts too.
    ports: !override ["8980:8980"]
