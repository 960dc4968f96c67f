# Prometheus rules for a scrape job named flagcast. docs/runbook.md has an entry for each.
groups:
  - name: flagcast
    rules:
      - alert: FlagcastDown
        expr: absent(up{job="flagcast"} == 1)
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: No flagcast node answers Prometheus.
          description: Clients may be hearing of no changes, and the other alerts are blind.

      - alert: FlagcastStoreUnreachable
        expr: flagcast_store_up{job="flagcast"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: A flagcast node cannot store changes.
          description: "{{ $labels.instance }} holds its streams, but refuses changes. Its log says why."

      # One is enough: Flagsmith gives a change up after three tries.
      - alert: FlagcastChangesRefused
        expr: sum by (namespace, job, reason) (increase(flagcast_changes_refused_total{job="flagcast"}[10m])) > 0
        labels:
          severity: warning
        annotations:
          summary: flagcast refused a change.
          description: "The reason was {{ $labels.reason }}. Unless a retry got through, clients have old flags."

      - alert: FlagcastSlowDelivery
        expr: |
          1 - sum by (namespace, job) (increase(flagcast_delivery_seconds_bucket{job="flagcast", le="2.5"}[15m]))
            / sum by (namespace, job) (increase(flagcast_delivery_seconds_count{job="flagcast"}[15m]))
          > 0.05
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Changes reach clients late.
          description: "{{ $value | humanizePercentage }} of the last 15 minutes' deliveries were late."

      - alert: FlagcastConsumersFallingBack
        expr: flagcast_streams_without_consumer{job="flagcast"} > 0.05 * flagcast_streams_open{job="flagcast"}
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: JetStream gives some clients no consumer of their own.
          description: "{{ $value }} streams on {{ $labels.instance }} get their changes through the node's consumer."

      # FLAGCAST_MAX_STREAMS may be above the open-file limit, which a node then reaches first.
      - alert: FlagcastStreamsNearLimit
        expr: |
          flagcast_streams_open{job="flagcast"} / flagcast_streams_limit{job="flagcast"} > 0.8
          or process_open_fds{job="flagcast"} / process_max_fds{job="flagcast"} > 0.8
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A flagcast node is nearly full.
          description: "{{ $labels.instance }} holds {{ $value | humanizePercentage }} of the streams or open files that it may."

      # Streams last under 20 s on average. Flutter's, the shortest by design, last 30 s.
      - alert: FlagcastReconnectStorm
        expr: |
          sum by (namespace, job) (
            rate(flagcast_streams_opened_total{job="flagcast"}[2m])
            + rate(flagcast_streams_refused_total{job="flagcast"}[2m])
          )
          > clamp_min(sum by (namespace, job) (flagcast_streams_open{job="flagcast"}) / 20, 5)
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Clients keep reconnecting to flagcast.
          description: "They ask for {{ $value | humanize }} streams a second."

      - alert: FlagcastReloadFailed
        expr: increase(flagcast_reloads_failed_total{job="flagcast"}[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: A flagcast node refused a changed token, certificate or config file.
          description: "{{ $labels.instance }} still uses the old one. Its log says why."

      - alert: FlagcastNatsRefuses
        expr: |
          sum by (namespace, job, instance) (flagcast_queues_down{job="flagcast"}) > 0
            or sum by (namespace, job, instance) (increase(flagcast_nats_errors_total{job="flagcast", kind="permission"}[2m])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: NATS refuses part of a flagcast node's work.
          description: "On {{ $labels.instance }}, the inbox, a webhook or the tail may stand still. Its log says why."

      - alert: FlagcastSourceDown
        expr: flagcast_sources_down{job="flagcast"} > 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: A flagcast node cannot reach a source of changes.
          description: "{{ $labels.instance }} hears nothing from a {{ $labels.kind }} source. Its log says why."

      # One is enough: it is never sent again.
      - alert: FlagcastWebhookGaveUp
        expr: sum by (namespace, job, webhook) (increase(flagcast_webhook_tries_total{job="flagcast", outcome="failed"}[10m])) > 0
        labels:
          severity: warning
        annotations:
          summary: flagcast gave up on a webhook delivery.
          description: "The receiver of {{ $labels.webhook }} missed a change. The nodes' logs say which."

      # The gauge tells of the last request, and a node without WebSocket clients makes no more.
      - alert: FlagcastEvaluatorDown
        expr: |
          flagcast_evaluators_down{job="flagcast"} > 0
          and increase(flagcast_evaluator_requests_total{job="flagcast"}[2m]) > 0
        for: 3m
        labels:
          severity: warning
        annotations:
          summary: A flagcast node gets no flags from a flag API.
          description: "WebSocket clients of {{ $labels.instance }} keep their last values. Its log says why."

      # The causes are looked up in the text. As a label, each new cause would restart the alert.
      - alert: FlagcastMirrorCopyOld
        expr: |
          max by (namespace, job, mirror) (
            flagcast_mirror_age_seconds{job="flagcast"} > 60 + 3 * flagcast_mirror_poll_seconds{job="flagcast"}
            and flagcast_mirror_has_copy{job="flagcast"} == 1
          )
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: flagcast serves an old copy of an environment's flags.
          description: >-
            Mirror {{ $labels.mirror }} last matched the flag API {{ $value | humanizeDuration }} ago. Cause:
            {{- range printf "max by (cause) (flagcast_mirror_fault{job=%q, namespace=%q, mirror=%q}) == 1" $labels.job $labels.namespace $labels.mirror | query | sortByLabel "cause" }}
            {{ .Labels.cause }}{{ else }} none reported{{ end }}.

      - alert: FlagcastMirrorNoCopy
        expr: min by (namespace, job, mirror) (flagcast_mirror_has_copy{job="flagcast"}) == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: A flagcast node has no copy of an environment's flags.
          description: >-
            Clients of mirror {{ $labels.mirror }} get 503. Cause:
            {{- range printf "max by (cause) (flagcast_mirror_fault{job=%q, namespace=%q, mirror=%q}) == 1" $labels.job $labels.namespace $labels.mirror | query | sortByLabel "cause" }}
            {{ .Labels.cause }}{{ else }} none reported{{ end }}.

      - alert: FlagcastMirrorKeyRefused
        expr: max by (namespace, job, mirror) (flagcast_mirror_fault{job="flagcast", cause="key_refused"}) == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The flag API refuses one of flagcast's server keys.
          description: "Mirror {{ $labels.mirror }} finds no more changes with that key, and refuses SDKs that send it."

      - alert: FlagcastMirrorWithoutStore
        expr: sum by (namespace, job, instance) (flagcast_mirror_without_store{job="flagcast"}) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A flagcast node cannot share its copies through the store.
          description: "{{ $labels.instance }} polls the flag API for itself, for {{ $value }} of its mirrors. Its log says why."

      - alert: FlagcastMirrorForwardsFailing
        expr: |
          sum by (namespace, job, outcome) (rate(flagcast_mirror_forwards_total{job="flagcast", outcome=~"failed|refused"}[2m]))
          / ignoring (outcome) group_left
          sum by (namespace, job) (rate(flagcast_mirror_forwards_total{job="flagcast"}[2m]))
          > 0.05
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Requests that flagcast sends on to the flag API fail, or get no turn.
          description: "{{ $value | humanizePercentage }} of them have the outcome {{ $labels.outcome }}."

      # For each of the next four, one is enough. increase() misses what a node counted before its
      # first scrape, so all that a node under ten minutes old has counted is taken as new.
      - alert: FlagcastMirrorRefetchesFailed
        expr: |
          sum by (namespace, job) (
            increase(flagcast_mirror_refetches_failed_total{job="flagcast"}[10m]) > 0
            or last_over_time(flagcast_mirror_refetches_failed_total{job="flagcast"}[10m]) > 0
              and on (namespace, job, instance) time() - last_over_time(process_start_time_seconds{job="flagcast"}[10m]) < 600
          )
        labels:
          severity: critical
        annotations:
          summary: flagcast answered a request for flags with an error.
          description: Some SDKs then keep their old values until they restart. The nodes' logs name the mirror.

      - alert: FlagcastMirrorRefetchesBehind
        expr: |
          sum by (namespace, job) (
            increase(flagcast_mirror_refetches_behind_total{job="flagcast"}[10m]) > 0
            or last_over_time(flagcast_mirror_refetches_behind_total{job="flagcast"}[10m]) > 0
              and on (namespace, job, instance) time() - last_over_time(process_start_time_seconds{job="flagcast"}[10m]) < 600
          )
        labels:
          severity: warning
        annotations:
          summary: flagcast answered from a copy that may be old.
          description: A node could not catch up within 10 s. Clients are told to fetch again afterwards.

      - alert: FlagcastIdentitiesGuessed
        expr: |
          sum by (namespace, job) (
            increase(flagcast_identity_answers_total{job="flagcast", traits="guessed"}[10m]) > 0
            or last_over_time(flagcast_identity_answers_total{job="flagcast", traits="guessed"}[10m]) > 0
              and on (namespace, job, instance) time() - last_over_time(process_start_time_seconds{job="flagcast"}[10m]) < 600
          )
        labels:
          severity: warning
        annotations:
          summary: flagcast guessed an identity's flags.
          description: Flagsmith was down or had no room, so some users got flags without their stored traits.

      - alert: FlagcastTraitsDropped
        expr: |
          sum by (namespace, job) (
            increase(flagcast_identity_late_traits_total{job="flagcast", outcome="dropped"}[10m]) > 0
            or last_over_time(flagcast_identity_late_traits_total{job="flagcast", outcome="dropped"}[10m]) > 0
              and on (namespace, job, instance) time() - last_over_time(process_start_time_seconds{job="flagcast"}[10m]) < 600
          )
        labels:
          severity: warning
        annotations:
          summary: flagcast dropped traits that Flagsmith never got.
          description: Some users may be in the wrong segments until their traits are sent again.
