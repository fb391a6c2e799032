global:
  scrape_interval: 1s
scrape_configs:
  - job_name: node
    dns_sd_configs:
      - {names: [node], type: A, port: 8000, refresh_interval: 2s}
