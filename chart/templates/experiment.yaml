{{- if not (regexMatch "^[a-z][-a-z0-9]{0,39}$" .Release.Name) }}
{{- fail "The release's name becomes a host name. Use up to 40 letters, digits and hyphens, and begin with a letter." }}
{{- else if gt (int .Values.nodes) (int (include "pulm.maxNodes" .)) }}
{{- fail "nodes is above maxNodes. Lower it, or raise maxNodes, which starts a new run." }}
{{- else if hasKey (.Values.settings | default dict) "nodes" }}
{{- fail "Set nodes, and not settings.nodes." }}
{{- else if and .Values.data.claim .Values.data.volume }}
{{- fail "Give data.claim or data.volume, not both." }}
{{- else if eq (include "pulm.singleHostModes" .) "ReadWriteOncePod" }}
{{- fail "The data's claim is ReadWriteOncePod, but every pod mounts it. Give a claim that is ReadOnlyMany or ReadWriteMany." }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "pulm.metadata" (list . "experiment") | nindent 2 }}
data: {{ include "pulm.files" . }}
