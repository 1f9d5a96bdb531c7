apiVersion: 1
providers:
  - name: cellgate
    type: file
    options: {path: /etc/grafana/dashboards}
