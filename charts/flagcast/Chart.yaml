apiVersion: v2
name: flagcast
description: Tells running applications, within milliseconds, that their feature flags changed
type: application
version: 0.1.0
appVersion: "0.1.0"
# The pause before the drain uses the kubelet's own sleep, since the image has no shell.
kubeVersion: ">=1.30.0-0"
keywords: [feature-flags, flagsmith, unleash, sse, nats]
annotations:
  licenses: Apache-2.0
