# Ten nodes, a barrier, a fault injector and monitoring. See docs/guides/containers.md.
#
#   PULM_NODES        how many nodes
#   PULM_EXPERIMENT   the experiment file; its folder is mounted, so data and models may lie there
#   PULM_SCRIPT       your own script, for each node to run; its folder is mounted too
#   PULM_FOLDER       a folder further up to mount instead, where the file has paths with ..
#   PULM_NETEM_STRENGTH, PULM_NETEM_SEED, PULM_NETEM_BACKEND   the background faults; strength 0 is off
#   PULM_DOCKER_SOCKET   where the engine's socket is on its own host, as for rootless Docker
name: pulm

x-pulm: &pulm
  image: ${PULM_IMAGE:-pulm:local}
  pull_policy: never
  init: true
  cap_drop: [ALL]
  # SELinux would deny the experiment's folder and the socket. `:z` would relabel the user's files.
  security_opt: ["no-new-privileges:true", "label:disable"]
  networks: [mesh]
  # Docker's default keeps every line for ever.
  logging: &logging {driver: json-file, options: {max-size: 5m, max-file: "2"}}
  environment: &environment
    PULM_NODES: ${PULM_NODES:-10}
    PULM_EXPERIMENT: ${PULM_EXPERIMENT:-${PULM_SCRIPT:-./examples/watch.toml}}
    PULM_MOUNT: /experiment
    PULM_SCRIPT: ${PULM_SCRIPT:-}
    PULM_SCRIPT_MOUNT: /script
    PULM_PEERS: ${COMPOSE_PROJECT_NAME}-node-{slot}
    PULM_RUN: ${COMPOSE_PROJECT_NAME}
    PULM_SEATS: /seats
    PULM_RESTARTS: 5 # In place of a restart policy: see cli/keep-up.sh.
  volumes:
    - runs:/runs
    - seats:/seats
    - packages:/packages
    - &experiment
      type: bind
      source: ${PULM_FOLDER:-${PULM_EXPERIMENT:-${PULM_SCRIPT:-./examples/watch.toml}}/..}
      target: /experiment
      read_only: true
    - &script
      type: bind
      source: ${PULM_FOLDER:-${PULM_SCRIPT:-${PULM_EXPERIMENT:-./examples/watch.toml}}/..}
      target: /script
      read_only: true

services:
  node:
    <<: *pulm
    build:
      context: .
      args: [TORCH_INDEX_URL]
    command: [pulm, node]
    shm_size: 8gb  # A limit, not a reservation. torch's loader workers outgrow the default 64 MB.
    stop_grace_period: 2m  # The last node to stop evaluates the mean model on all the data.
    environment:
      <<: *environment
      PULM_SKIP_KEYS_WARNING: 1 # The coordinator gives it once for all.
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
      - *script
      - seats:/seats:ro
      - ${PULM_DOCKER_SOCKET:-/var/run/docker.sock}:/var/run/docker.sock

  prometheus:
    logging: *logging
    image: prom/prometheus:v3.13.2
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --log.level=error
    restart: on-failure
    networks: [mesh, front]
    ports: ["127.0.0.1:${PULM_PROMETHEUS_PORT:-9090}:9090"]
    volumes: ["./dashboards/prometheus:/etc/prometheus:ro,z", "metrics:/prometheus"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 5s
      start_period: 60s

  grafana:
    logging: *logging
    image: grafana/grafana:12.4.15
    restart: on-failure
    networks: [front]
    ports: ["127.0.0.1:${PULM_GRAFANA_PORT:-3000}:3000"]
    env_file: [dashboards/grafana/grafana.env]
    volumes:
      - ./dashboards/grafana/datasources.yml:/etc/grafana/provisioning/datasources/pulm.yml:ro,z
      - ./dashboards/grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/pulm.yml:ro,z
      - ./dashboards/grafana/pulm.json:/etc/grafana/dashboards/pulm.json:ro,z
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 5s
      start_period: 60s

  signpost:
    <<: *pulm
    command:
      - python
      - -m
      - pulm_cli.signpost
      - http://node:8000/metrics
      - http://grafana:3000/api/health
      - http://127.0.0.1:${PULM_GRAFANA_PORT:-3000}
    networks: [mesh, front]
    environment: {}
    volumes: []
    healthcheck: {test: [CMD, "true"]}

networks:
  mesh:
  front:

volumes:
  runs:
  seats:
  packages:
  metrics:
