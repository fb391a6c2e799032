apiVersion: 1
datasources:
  - name: Prometheus
    type: prometheus
    uid: pulm-prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    jsonData:
      timeInterval: 1s  # The scrape interval. Grafana's graphs are no finer than this.
