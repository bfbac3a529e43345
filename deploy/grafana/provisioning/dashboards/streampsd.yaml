apiVersion: 1
providers:
  - name: streampsd
    type: file
    folder: streampsd
    allowUiUpdates: false
    options:
      path: /etc/grafana/dashboards
