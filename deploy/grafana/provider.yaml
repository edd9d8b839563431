apiVersion: 1
providers:
  - name: tofstream
    type: file
    options:
      path: /etc/grafana/dashboards
