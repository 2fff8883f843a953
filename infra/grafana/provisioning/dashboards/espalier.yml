apiVersion: 1
providers:
  - name: espalier
    folder: Espalier
    type: file
    options: { path: /etc/grafana/dashboards }
