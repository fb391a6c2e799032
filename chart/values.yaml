# See docs/guides/kubernetes.md.

nodes: 10
# For a run without an end that may grow: the most nodes, of which `nodes` start. Change `nodes` with
# `helm upgrade`. Without maxNodes, another number of nodes is another run.
maxNodes: null

image:
  repository: pulm
  tag: local
  pullPolicy: IfNotPresent
  pullSecrets: [] # names

# The text of each, as from --set-file. With none of the first three, it runs examples/watch.toml.
experiment: ""
model: "" # becomes model.py
script: "" # becomes script.py, which each node runs
requirements: "" # of the script
files: {} # further files, by name

# Changes to the experiment, as in --set settings.network.loss=0.3.
settings:
  runtime:
    start_timeout: 3600 # Pods may wait for images and hosts, and are replaced one by one.

# The experiment sees it as data/, read-only. Give a claim, or any other kind of volume.
data:
  claim: "" # Every pod mounts it, so on several hosts it must be ReadOnlyMany or ReadWriteMany.
  volume: {} # as in {nfs: {server: files, path: /tables}}

# A volume for each node's checkpoints and model.
storage:
  size: 1Gi
  className: null # null: the cluster's default

keys:
  enabled: true
  existingSecret: "" # with the cluster.key of `pulm keys`

# For the nodes. A node computes on as many threads as it requests cores. What it keeps in /dev/shm
# counts as its memory.
resources:
  requests: {cpu: 50m, memory: 128Mi}
gpus: 0
env: [] # An entry replaces the chart's own of that name.
spread: prefer # over hosts: prefer, require or none
affinity: {}
maxUnavailable: 50% # of the nodes, when hosts are drained
startupSeconds: 3600 # for reading the data and installing requirements

# For all pods.
nodeSelector: {}
tolerations: []

# Try the experiment in a pod of its own, before anything is installed or changed.
check: true

coordinator:
  resources:
    requests: {cpu: 20m, memory: 64Mi}

# Each node's pod gets a sidecar that runs as root with NET_ADMIN.
faults:
  enabled: false
  strength: 1 # of the background faults; 0 is off
  seed: null
  backend: auto
  resources:
    requests: {cpu: 10m, memory: 64Mi}

prometheus:
  enabled: true
  image: prom/prometheus:v3.13.2
  serviceType: ClusterIP
  retention: 2d
  resources:
    requests: {cpu: 50m, memory: 256Mi}

grafana:
  enabled: true
  image: grafana/grafana:12.4.15
  serviceType: ClusterIP
  prometheusUrl: "" # where prometheus.enabled is false
  resources:
    requests: {cpu: 50m, memory: 256Mi}

# For a cluster that has the Prometheus operator and a Grafana of its own.
monitoring:
  podMonitor: false
  rules: false
  labels: {} # by which its Prometheus selects those two
  dashboard: false
  dashboardLabels: {grafana_dashboard: "1"}
  datasourceUid: prometheus
