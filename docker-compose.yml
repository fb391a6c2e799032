# Ten nodes, a barrier, a fault injector and monitoring. See docs/deployment.md.
#
#   PULM_NODES        how many nodes
#   PULM_EXPERIMENT   the experiment file; its folder is mounted, so data and models may lie there
#   PULM_FOLDER       a folder further up to mount instead, where the file has paths with ..
#   PULM_NETEM_STRENGTH, PULM_NETEM_SEED, PULM_NETEM_BACKEND   the random faults; strength 0 is off
#   PULM_DOCKER_SOCKET   where the engine's socket is on its own host, as for rootless Docker
name: pulm

x-pulm: &pulm
  image: ${PULM_IMAGE:-pulm:local}
  pull_policy: never
  init: true
  restart: on-failure:5
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [mesh]
  environment: &environment
    PULM_NODES: ${PULM_NODES:-10}
    PULM_EXPERIMENT: ${PULM_EXPERIMENT:-./examples/watch.toml}
    PULM_MOUNT: /experiment
    PULM_PEERS: ${COMPOSE_PROJECT_NAME}-node-{slot}
    PULM_RUN: ${COMPOSE_PROJECT_NAME}
  volumes:
    - runs:/runs
    - &experiment
      type: bind
      source: ${PULM_FOLDER:-${PULM_EXPERIMENT:-./examples/watch.toml}/..}
      target: /experiment
      read_only: true

services:
  node:
    <<: *pulm
    build:
      context: .
      args: [TORCH_INDEX_URL]
    command: [pulm, node]
    deploy:
      replicas: ${PULM_NODES:-10}

  coordinator:
    <<: *pulm
    command: [pulm, coordinator]

  netem:
    <<: *pulm
    command: [pulm, netem]
    user: root
    environment:
      <<: *environment
      PULM_NETEM_STRENGTH: ${PULM_NETEM_STRENGTH:-1}
      PULM_NETEM_SEED: ${PULM_NETEM_SEED:-}
      PULM_NETEM_BACKEND: ${PULM_NETEM_BACKEND:-auto}
    volumes:
      - *experiment
      - ${PULM_DOCKER_SOCKET:-/var/run/docker.sock}:/var/run/docker.sock

  prometheus:
    image: prom/prometheus:v3.13.2
    restart: on-failure:5
    networks: [mesh, front]
    ports: ["127.0.0.1:${PULM_PROMETHEUS_PORT:-9090}:9090"]
    volumes: ["./dashboards/prometheus:/etc/prometheus:ro", "metrics:/prometheus"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 5s
      start_period: 60s

  grafana:
    image: grafana/grafana:12.4.15
    restart: on-failure:5
    networks: [front]
    ports: ["127.0.0.1:${PULM_GRAFANA_PORT:-3000}:3000"]
    env_file: [dashboards/grafana/grafana.env]
    volumes:
      - ./dashboards/grafana/datasources.yml:/etc/grafana/provisioning/datasources/pulm.yml:ro
      - ./dashboards/grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/pulm.yml:ro
      - ./dashboards/grafana/pulm.json:/etc/grafana/dashboards/pulm.json:ro
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 5s
      start_period: 60s

networks:
  mesh:
  front:

volumes:
  runs:
  metrics:
