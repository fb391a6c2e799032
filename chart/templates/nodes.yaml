{{- $part := list . "node" }}
{{- $own := dict "Values" .Values "Release" .Release "keys" .Values.keys.enabled }}
{{- $resources := deepCopy (.Values.resources | default dict) }}
{{- with .Values.gpus }}{{ $resources = merge $resources (dict "limits" (dict "nvidia.com/gpu" .)) }}{{ end }}
{{ include "pulm.headless" $part }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "pulm.metadata" $part | nindent 2 }}
spec:
  maxUnavailable: {{ .Values.maxUnavailable }}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "pulm.selector" $part | nindent 6 }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "pulm.metadata" $part | nindent 2 }}
spec:
  serviceName: {{ .Release.Name }}-node
  replicas: {{ int .Values.nodes }}
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- include "pulm.selector" $part | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "pulm.selector" $part | nindent 8 }}
      annotations:
        kubectl.kubernetes.io/default-container: node
    spec:
      {{- include "pulm.pod" (list . 1000) | nindent 6 }}
      terminationGracePeriodSeconds: 60
      affinity: {{ toJson .Values.affinity }}
      {{- if ne .Values.spread "none" }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          nodeTaintsPolicy: Honor
          whenUnsatisfiable: {{ eq .Values.spread "require" | ternary "DoNotSchedule" "ScheduleAnyway" }}
          labelSelector:
            matchLabels:
              {{- include "pulm.selector" $part | nindent 14 }}
      {{- end }}
      containers:
        - name: node
          command: [python, -m, pulm_cli.pod, {{ include "pulm.checksum" . | quote }}, pulm, node]
          resources: {{ toJson $resources }}
          {{- include "pulm.probes" (int .Values.startupSeconds) | nindent 10 }}
          {{- include "pulm.node" $own | nindent 10 }}
        {{- if .Values.faults.enabled }}
        - name: netem
          {{- include "pulm.image" . | nindent 10 }}
          command: [python, -m, pulm_netem.kubernetes.sidecar]
          args: [{{ .Release.Name }}-netem, $(PULM_INDEX), $(ADDRESS)]
          env:
            - {{ include "pulm.index" . | fromYaml | toJson }}
            - {name: ADDRESS, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
          resources: {{ toJson .Values.faults.resources }}
          securityContext:
            runAsNonRoot: false
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [NET_ADMIN]}
        {{- end }}
      volumes:
        # torch's loader workers pass batches through /dev/shm, which has 64 MB by default.
        - {name: shm, emptyDir: {medium: Memory}}
        {{- include "pulm.volumes" $own | nindent 8 }}
  volumeClaimTemplates:
    - metadata: {name: runs}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: {{ .Values.storage.size }}}}
        {{- if kindIs "string" .Values.storage.className }}
        storageClassName: {{ quote .Values.storage.className }}
        {{- end }}
