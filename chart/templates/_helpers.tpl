{{/* A template that is about one component takes (list $ "COMPONENT"). */}}

{{- define "pulm.selector" -}}
app.kubernetes.io/name: pulm
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "pulm.metadata" -}}
name: {{ (first .).Release.Name }}-{{ last . }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- include "pulm.selector" . | nindent 2 }}
{{- end }}

{{/* A Service whose name resolves to all of a component's pods, ready or not: they must meet to become ready. */}}
{{- define "pulm.headless" -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "pulm.metadata" . | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "pulm.selector" . | nindent 4 }}
  ports: [{name: metrics, port: 8000}]
{{- end }}

{{/* A Deployment of one pod, up to the pod's spec. Takes (list $ "COMPONENT" CHECKSUM). A new checksum replaces the pod. */}}
{{- define "pulm.single" -}}
{{- $part := slice . 0 2 -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "pulm.metadata" $part | nindent 2 }}
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels:
      {{- include "pulm.selector" $part | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "pulm.selector" $part | nindent 8 }}
      annotations:
        pulm/checksum: {{ last . | quote }}
{{- end }}

{{/* The settings that all pods share. Takes (list $ USER). */}}
{{- define "pulm.pod" -}}
{{- $values := (first .).Values -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: {{ last . }}
  runAsGroup: {{ last . }}
  fsGroup: {{ last . }}
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
nodeSelector: {{ toJson $values.nodeSelector }}
tolerations: {{ toJson $values.tolerations }}
{{- with $values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "pulm.confined" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{- define "pulm.image" -}}
image: {{ printf "%s:%v" .Values.image.repository (.Values.image.tag | toJson | trimAll "\"") | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end }}

{{- define "pulm.files" -}}
{{- $files := deepCopy .Values.files }}
{{- $named := dict "experiment" "experiment.toml" "model" "model.py" "script" "script.py" "requirements" "requirements.txt" }}
{{- range $key, $name := $named }}
{{- with get $.Values $key }}{{ $_ := set $files $name . }}{{ end }}
{{- end }}
{{- toJson $files }}
{{- end }}

{{- define "pulm.settings" -}}
{{- $settings := deepCopy (.Values.settings | default dict) }}
{{- if .Values.maxNodes }}{{ $settings = merge $settings (dict "runtime" (dict "min_nodes" (min 2 (sub .Values.maxNodes 1)))) }}{{ end }}
{{- toJson $settings }}
{{- end }}

{{- define "pulm.maxNodes" }}{{ .Values.maxNodes | default .Values.nodes | int }}{{ end }}

{{/* A checksum of all the values that define the experiment. */}}
{{- define "pulm.checksum" -}}
{{- list (include "pulm.files" .) (include "pulm.settings" .) (include "pulm.maxNodes" .) .Values.data | toJson | sha256sum | trunc 16 }}
{{- end }}

{{/* A container that reads the experiment. It ends in the list `env`, which may be continued. */}}
{{- define "pulm.container" -}}
{{ include "pulm.image" . }}
{{ include "pulm.confined" . }}
workingDir: /experiment
volumeMounts:
  - {name: experiment, mountPath: /experiment}
  - {name: runs, mountPath: /runs}
  - {name: tmp, mountPath: /tmp}
  - {name: tmp, mountPath: /run, subPath: run}
  {{- if or .Values.data.claim .Values.data.volume }}
  - {name: data, mountPath: /experiment/data, readOnly: true}
  {{- end }}
  {{- if .keys }}
  - {name: keys, mountPath: /keys}
  {{- end }}
env:
  {{- if .Values.experiment }}
  - {name: PULM_EXPERIMENT, value: /experiment/experiment.toml}
  {{- else if not (or .Values.script .Values.model) }}
  - {name: PULM_EXPERIMENT, value: /src/examples/watch.toml}
  {{- end }}
  {{- if .Values.script }}
  - {name: PULM_SCRIPT, value: /experiment/script.py}
  {{- end }}
  {{- /* Kubernetes would expand $(NAME). */}}
  - {name: PULM_SETTINGS, value: {{ include "pulm.settings" . | replace "$" "$$" | quote }}}
  - {name: PULM_NODES, value: {{ include "pulm.maxNodes" . | quote }}}
  - {name: PULM_RUN, value: "{{ .Release.Namespace }}/{{ .Release.Name }}"}
  - {name: PULM_ERROR_FILE, value: /dev/termination-log}
  - {name: HOME, value: /runs}
  {{- if .keys }}
  - {name: PULM_KEYS, value: /keys/cluster.key}
  {{- end }}
{{- end }}

{{- define "pulm.index" -}}
name: PULM_INDEX
valueFrom: {fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}}
{{- end }}

{{/* A node's container, which continues the list `env` of pulm.container. It takes the same dict. */}}
{{- define "pulm.nodeDefaults" -}}
{{ include "pulm.container" . }}
  - {{ include "pulm.index" . | fromYaml | toJson }}
  - {name: PULM_PEERS, value: "{{ .Release.Name }}-node-{node}.{{ .Release.Name }}-node"}
  - {name: PULM_COORDINATOR, value: {{ .Release.Name }}-coordinator}
  - {name: PULM_PACKAGES, value: /runs/packages}
  - {name: PULM_LATEST, value: /runs/latest}
  - {name: OMP_NUM_THREADS, valueFrom: {resourceFieldRef: {resource: requests.cpu}}}
  {{- if .Values.gpus }}
  {{- /* GKE mounts the driver there, and does not put it on the loader's path. */}}
  - {name: LD_LIBRARY_PATH, value: /usr/local/nvidia/lib64}
  {{- end }}
{{- end }}

{{/* pulm.nodeDefaults with /dev/shm and the user's `env`. Only the last entry of a name is kept, since Helm 4 refuses a repeat. */}}
{{- define "pulm.node" -}}
{{- $container := include "pulm.nodeDefaults" . | fromYaml }}
{{- $env := list }}
{{- $seen := dict }}
{{- range concat $container.env (.Values.env | default list) | reverse }}
{{- if not (hasKey $seen .name) }}{{ $env = prepend $env . }}{{ end }}
{{- $_ := set $seen .name true }}
{{- end }}
{{- $mounts := append $container.volumeMounts (dict "name" "shm" "mountPath" "/dev/shm") }}
{{- merge (dict "env" $env "volumeMounts" $mounts) $container | toYaml }}
{{- end }}

{{/* The access modes of the data's claim, if it cannot be attached to several hosts. Empty if Helm sees no cluster. */}}
{{- define "pulm.singleHostModes" -}}
{{- $data := .Values.data }}
{{- with $data.claim | default (dig "persistentVolumeClaim" "claimName" "" ($data.volume | default dict)) }}
{{- $modes := lookup "v1" "PersistentVolumeClaim" $.Release.Namespace . | dig "spec" "accessModes" list }}
{{- if not (or (has "ReadOnlyMany" $modes) (has "ReadWriteMany" $modes)) }}{{ join ", " $modes }}{{ end }}
{{- end }}
{{- end }}

{{/* The volumes of a pulm.container, except `runs`. Both templates take a dict of `Values`, `Release` and `keys`, a boolean. */}}
{{- define "pulm.volumes" -}}
- {name: experiment, configMap: {name: {{ .Release.Name }}-{{ .files | default "experiment" }}}}
- {name: tmp, emptyDir: {}}
{{- if .Values.data.claim }}
- {name: data, persistentVolumeClaim: {claimName: {{ quote .Values.data.claim }}, readOnly: true}}
{{- else if .Values.data.volume }}
- {{ merge (dict "name" "data") .Values.data.volume | toJson }}
{{- end }}
{{- if .keys }}
- name: keys
  secret:
    secretName: {{ .Values.keys.existingSecret | default (printf "%s-keys" .Release.Name) | quote }}
    defaultMode: 0440
{{- end }}
{{- end }}

{{/* A container's probes. Takes the seconds that a start may take. Two minutes with no sign of life count as stuck. */}}
{{- define "pulm.probes" -}}
ports: [{name: metrics, containerPort: 8000}]
startupProbe:
  httpGet: {path: /alive, port: metrics}
  periodSeconds: 2
  timeoutSeconds: 5
  failureThreshold: {{ div . 2 }}
readinessProbe:
  httpGet: {path: /ready, port: metrics}
  periodSeconds: 2
  timeoutSeconds: 5
livenessProbe:
  httpGet: {path: /alive, port: metrics}
  periodSeconds: 20
  timeoutSeconds: 10
  failureThreshold: 6
{{- end }}

{{- define "pulm.shipped" -}}
{{- (first .).Files.Get (printf "dashboards/%s" (last .)) | required "chart/dashboards must be a link to ../dashboards. Clone with core.symlinks=true, or copy that folder there." }}
{{- end }}
