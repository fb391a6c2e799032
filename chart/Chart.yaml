apiVersion: v2
name: pulm
description: Train one model on many machines, with no server, over a network that drops messages.
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.28.0-0" # for the label with a pod's index
