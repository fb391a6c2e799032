# The same cluster on a Docker Swarm, encrypted. See docs/guides/containers.md.
#
#   PULM_IMAGE        the image, which every host must have or be able to pull
#   PULM_NODES        how many nodes
#   PULM_EXPERIMENT   the experiment file
#   PULM_KEYS         the cluster.key of `pulm keys`
#   PULM_DATA         a folder on every host, which the experiment sees as data/
#   PULM_DOCKER_SOCKET   where the engine's socket is on every host
version: "3.8"

x-environment: &environment
  PULM_NODES: ${PULM_NODES:-10}
  PULM_EXPERIMENT: /experiment/experiment.toml
  PULM_PEERS: node-{slot}
  PULM_RUN: '{{index .Service.Labels "com.docker.stack.namespace"}}'
  PULM_KEYS: /run/secrets/keys

# With dnsrr a service's name leads to all its tasks, which is how Prometheus finds them.
x-deploy: &deploy
  endpoint_mode: dnsrr
  # Only the restarts within the last window count, so the budget refills.
  restart_policy: {condition: on-failure, delay: 1s, max_attempts: 10, window: 300s}

x-pulm: &pulm
  image: ${PULM_IMAGE:-pulm:local}
  init: true
  cap_drop: [ALL]
  networks: [mesh]
  # Docker's default keeps every line for ever.
  logging: &logging {driver: json-file, options: {max-size: 5m, max-file: "2"}}
  environment: *environment
  configs: [{source: experiment, target: /experiment/experiment.toml}]
  secrets: [{source: keys, uid: "1000", mode: 0400}]
  deploy: *deploy
  # Swarm keeps a task's name unresolved until it is healthy.
  healthcheck: {interval: 2s, start_period: 120s}

x-monitoring: &monitoring
  logging: *logging
  networks: [mesh]
  deploy:
    <<: *deploy
    placement: {constraints: [node.role == manager]}

services:
  node:
    <<: *pulm
    command: [pulm, node]
    hostname: "node-{{.Task.Slot}}"
    environment:
      <<: *environment
      PULM_SLOT: "{{.Task.Slot}}"
      PULM_STAY_INCOMPLETE: 1 # Swarm would restart a run that has finished incomplete.
    volumes:
      - runs:/runs
      - packages:/packages
      - ${PULM_DATA:-data}:/experiment/data:ro
      # Swarm ignores shm_size. torch's loader workers outgrow the default 64 MB, so allow 8 GB.
      - {type: tmpfs, target: /dev/shm, tmpfs: {size: 8589934592}}
    deploy:
      <<: *deploy
      replicas: ${PULM_NODES:-10}

  coordinator:
    <<: *pulm
    command: [pulm, coordinator]

  netem:
    <<: *pulm
    command: [pulm, netem]
    user: root
    secrets: []
    environment:
      <<: *environment
      PULM_NETEM_STRENGTH: ${PULM_NETEM_STRENGTH:-1}
      PULM_NETEM_SEED: ${PULM_NETEM_SEED:-}
      PULM_NETEM_BACKEND: ${PULM_NETEM_BACKEND:-auto}
    volumes:
      - ${PULM_DOCKER_SOCKET:-/var/run/docker.sock}:/var/run/docker.sock
      - ${PULM_DATA:-data}:/experiment/data:ro
    deploy:
      <<: *deploy
      mode: global

  # Swarm cannot publish a port on loopback alone: these two are open on the manager.
  prometheus:
    <<: *monitoring
    image: prom/prometheus:v3.13.2
    ports: [{target: 9090, published: "${PULM_PROMETHEUS_PORT:-9090}", mode: host}]
    volumes: ["metrics:/prometheus"]
    configs:
      - {source: prometheus, target: /etc/prometheus/prometheus.yml}
      - {source: rules, target: /etc/prometheus/rules.yml}

  grafana:
    <<: *monitoring
    image: grafana/grafana:12.4.15
    ports: [{target: 3000, published: "${PULM_GRAFANA_PORT:-3000}", mode: host}]
    env_file: [dashboards/grafana/grafana.env]
    configs:
      - {source: datasources, target: /etc/grafana/provisioning/datasources/pulm.yml}
      - {source: dashboards, target: /etc/grafana/provisioning/dashboards/pulm.yml}
      - {source: dashboard, target: /etc/grafana/dashboards/pulm.json}

configs:
  experiment: {file: "${PULM_EXPERIMENT:-./examples/watch.toml}"}
  prometheus: {file: ./dashboards/prometheus/prometheus.yml}
  rules: {file: ./dashboards/prometheus/rules.yml}
  datasources: {file: ./dashboards/grafana/datasources.yml}
  dashboards: {file: ./dashboards/grafana/dashboards.yml}
  dashboard: {file: ./dashboards/grafana/pulm.json}

secrets:
  keys: {file: "${PULM_KEYS:-./keys/cluster.key}"}

networks:
  mesh: {driver: overlay, attachable: true}

volumes:
  runs:
  data:
  packages:
  metrics:
