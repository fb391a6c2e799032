global:
  scrape_interval: 1s
  evaluation_interval: 1s

rule_files: [rules.yml]

# A service's name resolves to all of its containers, under Compose and under Swarm.
scrape_configs:
  - job_name: node
    dns_sd_configs:
      - {names: [node], type: A, port: 8000, refresh_interval: 2s}
  - job_name: coordinator
    dns_sd_configs:
      - {names: [coordinator], type: A, port: 8000, refresh_interval: 2s}
  - job_name: netem
    dns_sd_configs:
      - {names: [netem], type: A, port: 8000, refresh_interval: 2s}
