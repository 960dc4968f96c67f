# Prometheus rules for the chart's own NATS. They read the metrics of kube-state-metrics and the
# kubelet, so that NATS's monitoring port can stay closed. docs/runbook.md has an entry for each.
groups:
  - name: flagcast-nats
    rules:
      - alert: FlagcastNatsServerDown
        expr: |
          max by (namespace, statefulset) (kube_statefulset_replicas{namespace="default", statefulset="flagcast-nats"})
          - max by (namespace, statefulset) (kube_statefulset_status_replicas_ready{namespace="default", statefulset="flagcast-nats"})
          > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: One of flagcast's NATS servers is down.
          description: "{{ $labels.statefulset }} lacks {{ $value }} of its servers. Without a majority, changes are refused."

      - alert: FlagcastNatsVolumeFilling
        expr: |
          max by (namespace, persistentvolumeclaim) (
            1 - kubelet_volume_stats_available_bytes{namespace="default", persistentvolumeclaim=~"data-flagcast-nats-[0-9]+"}
              / kubelet_volume_stats_capacity_bytes{namespace="default", persistentvolumeclaim=~"data-flagcast-nats-[0-9]+"}
          ) > 0.7
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The volume of one of flagcast's NATS servers is filling up.
          description: "{{ $labels.persistentvolumeclaim }} is {{ $value | humanizePercentage }} full. A full volume stops every stream."
