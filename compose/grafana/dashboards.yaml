apiVersion: 1
providers:
  - name: Bridgewright
    folder: Bridgewright
    type: file
    options: {path: /etc/grafana/dashboards}
