apiVersion: 1
providers:
  - name: pulm
    type: file
    options:
      path: /etc/grafana/dashboards
