# Cases for `promtool test rules`, with a sample a minute.
# A check without exp_alerts expects silence.
rule_files:
  - ../../charts/flagcast/files/alerts.yaml
  - ../../charts/flagcast/files/nats-alerts.yaml

tests:
  - name: one node down is no alert, but all are
    interval: 1m
    input_series:
      - {series: 'up{job="flagcast", instance="a"}', values: 1 0x10}
      - {series: 'up{job="flagcast", instance="b"}', values: 1x5 0x5}
      - {series: 'up{job="other", instance="c"}', values: 1x11}
    alert_rule_test:
      - {alertname: FlagcastDown, eval_time: 5m}
      - alertname: FlagcastDown
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No flagcast node answers Prometheus.
              description: Clients may be hearing of no changes, and the other alerts are blind.

  - name: an election is no alert, but an outage is
    interval: 1m
    input_series:
      - {series: 'flagcast_store_up{job="flagcast", instance="a"}', values: 1 0 1 1 0 0 0}
      - {series: 'flagcast_store_up{job="flagcast", instance="b"}', values: 1x6}
    alert_rule_test:
      - {alertname: FlagcastStoreUnreachable, eval_time: 1m}
      - alertname: FlagcastStoreUnreachable
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: flagcast, instance: a}
            exp_annotations:
              summary: A flagcast node cannot store changes.
              description: a holds its streams, but refuses changes. Its log says why.

  - name: one refused change is an alert, for a while
    interval: 1m
    input_series:
      - {series: 'flagcast_changes_refused_total{job="flagcast", reason="unauthorized"}', values: 0 0 1x20}
      - {series: 'flagcast_changes_refused_total{job="flagcast", reason="invalid"}', values: 7x22}
    alert_rule_test:
      - alertname: FlagcastChangesRefused
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: flagcast, reason: unauthorized}
            exp_annotations:
              summary: flagcast refused a change.
              description: The reason was unauthorized. Unless a retry got through, clients have old flags.
      - {alertname: FlagcastChangesRefused, eval_time: 15m}

  - name: a few late deliveries, or none at all, are no alert, but a fifth is
    interval: 1m
    input_series:
      - {series: 'flagcast_delivery_seconds_count{job="flagcast", namespace="slow"}', values: 0+100x20}
      - {series: 'flagcast_delivery_seconds_bucket{job="flagcast", namespace="slow", le="2.5"}', values: 0+80x20}
      - {series: 'flagcast_delivery_seconds_bucket{job="flagcast", namespace="slow", le="5"}', values: 0+100x20}
      - {series: 'flagcast_delivery_seconds_count{job="flagcast", namespace="fine"}', values: 0+100x20}
      - {series: 'flagcast_delivery_seconds_bucket{job="flagcast", namespace="fine", le="2.5"}', values: 0+99x20}
      - {series: 'flagcast_delivery_seconds_count{job="flagcast", namespace="idle"}', values: 0x20}
      - {series: 'flagcast_delivery_seconds_bucket{job="flagcast", namespace="idle", le="2.5"}', values: 0x20}
    alert_rule_test:
      - {alertname: FlagcastSlowDelivery, eval_time: 4m}
      - alertname: FlagcastSlowDelivery
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: flagcast, namespace: slow}
            exp_annotations:
              summary: Changes reach clients late.
              description: 20% of the last 15 minutes' deliveries were late.

  - name: consumers that trail a rush, or the usual churn, are no alert, but a lasting lack is
    interval: 1m
    input_series:
      - {series: 'flagcast_streams_open{job="flagcast", instance="lacking"}', values: 1000x15}
      - {series: 'flagcast_streams_without_consumer{job="flagcast", instance="lacking"}', values: 400x15}
      - {series: 'flagcast_streams_open{job="flagcast", instance="rushed"}', values: 1000x15}
      - {series: 'flagcast_streams_without_consumer{job="flagcast", instance="rushed"}', values: 900 400 3x13}
    alert_rule_test:
      - {alertname: FlagcastConsumersFallingBack, eval_time: 1m}
      - alertname: FlagcastConsumersFallingBack
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: flagcast, instance: lacking}
            exp_annotations:
              summary: JetStream gives some clients no consumer of their own.
              description: 400 streams on lacking get their changes through the node's consumer.

  - name: a node over four fifths of its limit is an alert
    interval: 1m
    input_series:
      - {series: 'flagcast_streams_open{job="flagcast", instance="a"}', values: 790x10 900x10}
      - {series: 'flagcast_streams_limit{job="flagcast", instance="a"}', values: 1000x21}
    alert_rule_test:
      - {alertname: FlagcastStreamsNearLimit, eval_time: 10m}
      - alertname: FlagcastStreamsNearLimit
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, job: flagcast, instance: a}
            exp_annotations:
              summary: A flagcast node is nearly full.
              description: a holds 90% of the streams or open files that it may.

  - name: a node that runs out of files before it runs out of streams is an alert
    interval: 1m
    input_series:
      - {series: 'flagcast_streams_open{job="flagcast", instance="a"}', values: 850x10}
      - {series: 'flagcast_streams_limit{job="flagcast", instance="a"}', values: 100000x10}
      - {series: 'process_open_fds{job="flagcast", instance="a"}', values: 870x10}
      - {series: 'process_max_fds{job="flagcast", instance="a"}', values: 1000x10}
    alert_rule_test:
      - alertname: FlagcastStreamsNearLimit
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: flagcast, instance: a}
            exp_annotations:
              summary: A flagcast node is nearly full.
              description: a holds 87% of the streams or open files that it may.

  - name: Flutter, a rollout and a handful of clients are no storm, but cut or refused streams are
    interval: 1m
    input_series:
      - {series: 'flagcast_streams_open{job="flagcast", namespace="flutter"}', values: 2900x15}
      - {series: 'flagcast_streams_opened_total{job="flagcast", namespace="flutter"}', values: 0+6000x15}
      - {series: 'flagcast_streams_refused_total{job="flagcast", namespace="flutter"}', values: 0x15}
      - {series: 'flagcast_streams_open{job="flagcast", namespace="rollout"}', values: 3000x15}
      - {series: 'flagcast_streams_opened_total{job="flagcast", namespace="rollout"}', values: 0x7 12000 24000x6}
      - {series: 'flagcast_streams_refused_total{job="flagcast", namespace="rollout"}', values: 0x15}
      - {series: 'flagcast_streams_open{job="flagcast", namespace="handful"}', values: 2x15}
      - {series: 'flagcast_streams_opened_total{job="flagcast", namespace="handful"}', values: 0+60x15}
      - {series: 'flagcast_streams_refused_total{job="flagcast", namespace="handful"}', values: 0x15}
      - {series: 'flagcast_streams_open{job="flagcast", namespace="cut"}', values: 3000x15}
      - {series: 'flagcast_streams_opened_total{job="flagcast", namespace="cut"}', values: 0+12000x15}
      - {series: 'flagcast_streams_refused_total{job="flagcast", namespace="cut"}', values: 0x15}
      - {series: 'flagcast_streams_open{job="flagcast", namespace="full"}', values: 3000x15}
      - {series: 'flagcast_streams_opened_total{job="flagcast", namespace="full"}', values: 0x15}
      - {series: 'flagcast_streams_refused_total{job="flagcast", namespace="full"}', values: 0+12000x15}
    alert_rule_test:
      - {alertname: FlagcastReconnectStorm, eval_time: 3m}
      - alertname: FlagcastReconnectStorm
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning, job: flagcast, namespace: cut}
            exp_annotations: &storm
              summary: Clients keep reconnecting to flagcast.
              description: They ask for 200 streams a second.
          - exp_labels: {severity: warning, job: flagcast, namespace: full}
            exp_annotations: *storm

  - name: a refused certificate is an alert
    interval: 1m
    input_series:
      - {series: 'flagcast_reloads_failed_total{job="flagcast", instance="a"}', values: 0x5 1x5}
    alert_rule_test:
      - {alertname: FlagcastReloadFailed, eval_time: 5m}
      - alertname: FlagcastReloadFailed
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: flagcast, instance: a}
            exp_annotations:
              summary: A flagcast node refused a changed token, certificate or config file.
              description: a still uses the old one. Its log says why.

  - name: one refusal from NATS is no alert, but a queue that stays down is
    interval: 1m
    input_series:
      - {series: 'flagcast_nats_errors_total{job="flagcast", instance="a", kind="permission"}', values: 0 1x12}
      - {series: 'flagcast_queues_down{job="flagcast", instance="b", queue="inbox"}', values: 0x4 1x8}
    alert_rule_test:
      - {alertname: FlagcastNatsRefuses, eval_time: 7m}
      - alertname: FlagcastNatsRefuses
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: flagcast, instance: b}
            exp_annotations:
              summary: NATS refuses part of a flagcast node's work.
              description: On b, the inbox, a webhook or the tail may stand still. Its log says why.

  - name: a database's restart is no alert, but a lasting outage of a source is
    interval: 1m
    input_series:
      - {series: 'flagcast_sources_down{job="flagcast", instance="a", kind="postgres"}', values: 0 1 1 0x7}
      - {series: 'flagcast_sources_down{job="flagcast", instance="a", kind="relay"}', values: 0x4 2x5}
    alert_rule_test:
      - {alertname: FlagcastSourceDown, eval_time: 2m}
      - alertname: FlagcastSourceDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: flagcast, instance: a, kind: relay}
            exp_annotations:
              summary: A flagcast node cannot reach a source of changes.
              description: a hears nothing from a relay source. Its log says why.

  - name: a webhook's retries are no alert, but one lost delivery is, for a while
    interval: 1m
    input_series:
      - {series: 'flagcast_webhook_tries_total{job="flagcast", webhook="flaky", outcome="retried"}', values: 0+5x22}
      - {series: 'flagcast_webhook_tries_total{job="flagcast", webhook="flaky", outcome="failed"}', values: 0x22}
      - {series: 'flagcast_webhook_tries_total{job="flagcast", webhook="audit", outcome="failed"}', values: 0 0 1x20}
    alert_rule_test:
      - alertname: FlagcastWebhookGaveUp
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: flagcast, webhook: audit}
            exp_annotations:
              summary: flagcast gave up on a webhook delivery.
              description: The receiver of audit missed a change. The nodes' logs say which.
      - {alertname: FlagcastWebhookGaveUp, eval_time: 15m}

  - name: a flag API's restart, or a failure whose clients left, is no alert, but a lasting one is
    interval: 1m
    input_series:
      - {series: 'flagcast_evaluators_down{job="flagcast", instance="failing"}', values: 0 1x9}
      - {series: 'flagcast_evaluator_requests_total{job="flagcast", instance="failing"}', values: 0+15x10}
      - {series: 'flagcast_evaluators_down{job="flagcast", instance="restarted"}', values: 0 1 1 0x7}
      - {series: 'flagcast_evaluator_requests_total{job="flagcast", instance="restarted"}', values: 0+15x10}
      - {series: 'flagcast_evaluators_down{job="flagcast", instance="deserted"}', values: 0 1x9}
      - {series: 'flagcast_evaluator_requests_total{job="flagcast", instance="deserted"}', values: 0 15x9}
    alert_rule_test:
      - {alertname: FlagcastEvaluatorDown, eval_time: 2m}
      - alertname: FlagcastEvaluatorDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: flagcast, instance: failing}
            exp_annotations:
              summary: A flagcast node gets no flags from a flag API.
              description: WebSocket clients of failing keep their last values. Its log says why.

  - name: a short outage or a long poll is no alert, but an old copy is, even as its cause changes
    interval: 1m
    input_series:
      - {series: 'flagcast_mirror_age_seconds{job="flagcast", instance="a", mirror="failing", namespace="flags"}', values: 0+60x10}
      - {series: 'flagcast_mirror_poll_seconds{job="flagcast", instance="a", mirror="failing", namespace="flags"}', values: 1x10}
      - {series: 'flagcast_mirror_has_copy{job="flagcast", instance="a", mirror="failing", namespace="flags"}', values: 1x10}
      - {series: 'flagcast_mirror_age_seconds{job="flagcast", instance="a", mirror="silent"}', values: 0+60x10}
      - {series: 'flagcast_mirror_poll_seconds{job="flagcast", instance="a", mirror="silent"}', values: 1x10}
      - {series: 'flagcast_mirror_has_copy{job="flagcast", instance="a", mirror="silent"}', values: 1x10}
      - {series: 'flagcast_mirror_age_seconds{job="flagcast", instance="a", mirror="restarted"}', values: 0 60 120 0x7}
      - {series: 'flagcast_mirror_poll_seconds{job="flagcast", instance="a", mirror="restarted"}', values: 1x10}
      - {series: 'flagcast_mirror_has_copy{job="flagcast", instance="a", mirror="restarted"}', values: 1x10}
      - {series: 'flagcast_mirror_age_seconds{job="flagcast", instance="a", mirror="rarely"}', values: 0+60x10}
      - {series: 'flagcast_mirror_poll_seconds{job="flagcast", instance="a", mirror="rarely"}', values: 600x10}
      - {series: 'flagcast_mirror_has_copy{job="flagcast", instance="a", mirror="rarely"}', values: 1x10}
      - {series: 'flagcast_mirror_age_seconds{job="flagcast", instance="a", mirror="empty"}', values: 0+60x10}
      - {series: 'flagcast_mirror_poll_seconds{job="flagcast", instance="a", mirror="empty"}', values: 1x10}
      - {series: 'flagcast_mirror_has_copy{job="flagcast", instance="a", mirror="empty"}', values: 0x10}
      - {series: 'flagcast_mirror_fault{job="flagcast", instance="b", mirror="failing", namespace="flags", cause="unreachable"}', values: 1x4 0x5}
      - {series: 'flagcast_mirror_fault{job="flagcast", instance="b", mirror="failing", namespace="flags", cause="error_status"}', values: 0x4 1x5}
      - {series: 'flagcast_mirror_fault{job="flagcast", instance="a", mirror="empty", cause="nonsense"}', values: 1x10}
    alert_rule_test:
      - {alertname: FlagcastMirrorCopyOld, eval_time: 2m}
      - alertname: FlagcastMirrorCopyOld
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: flagcast, namespace: flags, mirror: failing}
            exp_annotations:
              summary: flagcast serves an old copy of an environment's flags.
              description: "Mirror failing last matched the flag API 5m 0s ago. Cause: error_status."
          - exp_labels: {severity: critical, job: flagcast, mirror: silent}
            exp_annotations:
              summary: flagcast serves an old copy of an environment's flags.
              description: "Mirror silent last matched the flag API 5m 0s ago. Cause: none reported."

  - name: a node's start is no alert, but one that stays without a copy is
    interval: 1m
    input_series:
      - {series: 'flagcast_mirror_has_copy{job="flagcast", instance="a", mirror="started"}', values: 0 0 1x3}
      - {series: 'flagcast_mirror_has_copy{job="flagcast", instance="a", mirror="empty"}', values: 0x5}
      - {series: 'flagcast_mirror_has_copy{job="flagcast", instance="b", mirror="empty"}', values: 1x5}
      - {series: 'flagcast_mirror_fault{job="flagcast", instance="a", mirror="empty", cause="unreachable"}', values: 1x5}
      - {series: 'flagcast_mirror_fault{job="flagcast", instance="b", mirror="empty", cause="nonsense"}', values: 1x5}
    alert_rule_test:
      - {alertname: FlagcastMirrorNoCopy, eval_time: 1m}
      - alertname: FlagcastMirrorNoCopy
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: flagcast, mirror: empty}
            exp_annotations:
              summary: A flagcast node has no copy of an environment's flags.
              description: "Clients of mirror empty get 503. Cause: nonsense unreachable."

  - name: a refused key is one alert, whichever node polls, until it is replaced
    interval: 1m
    input_series:
      - {series: 'flagcast_mirror_fault{job="flagcast", instance="a", mirror="revoked", cause="key_refused"}', values: 0 1 0 0 0 0}
      - {series: 'flagcast_mirror_fault{job="flagcast", instance="b", mirror="revoked", cause="key_refused"}', values: 0 0 1 1 0 0}
      - {series: 'flagcast_mirror_fault{job="flagcast", instance="a", mirror="down", cause="unreachable"}', values: 1x5}
    alert_rule_test:
      - {alertname: FlagcastMirrorKeyRefused, eval_time: 1m}
      - {alertname: FlagcastMirrorKeyRefused, eval_time: 5m}
      - alertname: FlagcastMirrorKeyRefused
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: flagcast, mirror: revoked}
            exp_annotations:
              summary: The flag API refuses one of flagcast's server keys.
              description: "Mirror revoked finds no more changes with that key, and refuses SDKs that send it."

  - name: a restart of NATS is no alert, but a node that goes on polling for itself is
    interval: 1m
    input_series:
      - {series: 'flagcast_mirror_without_store{job="flagcast", instance="a", mirror="first"}', values: 1x8}
      - {series: 'flagcast_mirror_without_store{job="flagcast", instance="a", mirror="second"}', values: 1x8}
      - {series: 'flagcast_mirror_without_store{job="flagcast", instance="b", mirror="first"}', values: 1 1 0x6}
    alert_rule_test:
      - {alertname: FlagcastMirrorWithoutStore, eval_time: 4m}
      - alertname: FlagcastMirrorWithoutStore
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: flagcast, instance: a}
            exp_annotations:
              summary: A flagcast node cannot share its copies through the store.
              description: "a polls the flag API for itself, for 2 of its mirrors. Its log says why."

  - name: a few lost forwards, or none at all, are no alert, but a tenth is
    interval: 1m
    input_series:
      - {series: 'flagcast_mirror_forwards_total{job="flagcast", namespace="busy", outcome="answered"}', values: 0+70x10}
      - {series: 'flagcast_mirror_forwards_total{job="flagcast", namespace="busy", outcome="failed"}', values: 0+10x10}
      - {series: 'flagcast_mirror_forwards_total{job="flagcast", namespace="busy", outcome="refused"}', values: 0+20x10}
      - {series: 'flagcast_mirror_forwards_total{job="flagcast", namespace="fine", outcome="answered"}', values: 0+99x10}
      - {series: 'flagcast_mirror_forwards_total{job="flagcast", namespace="fine", outcome="failed"}', values: 0+1x10}
      - {series: 'flagcast_mirror_forwards_total{job="flagcast", namespace="idle", outcome="answered"}', values: 0x10}
      - {series: 'flagcast_mirror_forwards_total{job="flagcast", namespace="idle", outcome="failed"}', values: 0x10}
    alert_rule_test:
      - {alertname: FlagcastMirrorForwardsFailing, eval_time: 4m}
      - alertname: FlagcastMirrorForwardsFailing
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: flagcast, namespace: busy, outcome: failed}
            exp_annotations:
              summary: Requests that flagcast sends on to the flag API fail, or get no turn.
              description: "10% of them have the outcome failed."
          - exp_labels: {severity: warning, job: flagcast, namespace: busy, outcome: refused}
            exp_annotations:
              summary: Requests that flagcast sends on to the flag API fail, or get no turn.
              description: "20% of them have the outcome refused."

  - name: one failed refetch is an alert for a while, also before a node's first scrape
    interval: 1m
    input_series:
      - {series: 'flagcast_mirror_refetches_failed_total{job="flagcast", namespace="running", instance="a"}', values: 0x19 1x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="running", instance="a"}', values: 0x40}
      - {series: 'flagcast_mirror_refetches_failed_total{job="flagcast", namespace="new", instance="a"}', values: _x20 1x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="new", instance="a"}', values: _x20 1190x20}
      - {series: 'flagcast_mirror_refetches_failed_total{job="flagcast", namespace="gone", instance="a"}', values: _x20 1 stale}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="gone", instance="a"}', values: _x20 1190 stale}
      - {series: 'flagcast_mirror_refetches_failed_total{job="flagcast", namespace="restarted", instance="a"}', values: 1x19 1x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="restarted", instance="a"}', values: 0x19 1190x20}
      # An old count stays silent after missed scrapes, beside a new node, and after a clean restart.
      - {series: 'flagcast_mirror_refetches_failed_total{job="flagcast", namespace="quiet", instance="a"}', values: 7x4 stale _x14 7x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="quiet", instance="a"}', values: 0x4 stale _x14 0x20}
      - {series: 'flagcast_mirror_refetches_failed_total{job="flagcast", namespace="quiet", instance="b"}', values: 7x19 0x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="quiet", instance="b"}', values: 0x19 1190x20}
    alert_rule_test:
      - {alertname: FlagcastMirrorRefetchesFailed, eval_time: 19m}
      - alertname: FlagcastMirrorRefetchesFailed
        eval_time: 20m
        exp_alerts: &mirrorrefetchesfailed
          - exp_labels: {severity: critical, job: flagcast, namespace: running}
            exp_annotations: &mirrorrefetchesfailed-text
              summary: flagcast answered a request for flags with an error.
              description: Some SDKs then keep their old values until they restart. The nodes' logs name the mirror.
          - {exp_labels: {severity: critical, job: flagcast, namespace: new}, exp_annotations: *mirrorrefetchesfailed-text}
          - {exp_labels: {severity: critical, job: flagcast, namespace: gone}, exp_annotations: *mirrorrefetchesfailed-text}
          - {exp_labels: {severity: critical, job: flagcast, namespace: restarted}, exp_annotations: *mirrorrefetchesfailed-text}
      - {alertname: FlagcastMirrorRefetchesFailed, eval_time: 28m, exp_alerts: *mirrorrefetchesfailed}
      - {alertname: FlagcastMirrorRefetchesFailed, eval_time: 31m}

  - name: one answer from a copy that may be old is an alert for a while, also before a node's first scrape
    interval: 1m
    input_series:
      - {series: 'flagcast_mirror_refetches_behind_total{job="flagcast", namespace="running", instance="a"}', values: 0x19 1x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="running", instance="a"}', values: 0x40}
      - {series: 'flagcast_mirror_refetches_behind_total{job="flagcast", namespace="new", instance="a"}', values: _x20 1x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="new", instance="a"}', values: _x20 1190x20}
      - {series: 'flagcast_mirror_refetches_behind_total{job="flagcast", namespace="gone", instance="a"}', values: _x20 1 stale}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="gone", instance="a"}', values: _x20 1190 stale}
      - {series: 'flagcast_mirror_refetches_behind_total{job="flagcast", namespace="restarted", instance="a"}', values: 1x19 1x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="restarted", instance="a"}', values: 0x19 1190x20}
      # An old count stays silent after missed scrapes, beside a new node, and after a clean restart.
      - {series: 'flagcast_mirror_refetches_behind_total{job="flagcast", namespace="quiet", instance="a"}', values: 7x4 stale _x14 7x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="quiet", instance="a"}', values: 0x4 stale _x14 0x20}
      - {series: 'flagcast_mirror_refetches_behind_total{job="flagcast", namespace="quiet", instance="b"}', values: 7x19 0x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="quiet", instance="b"}', values: 0x19 1190x20}
    alert_rule_test:
      - {alertname: FlagcastMirrorRefetchesBehind, eval_time: 19m}
      - alertname: FlagcastMirrorRefetchesBehind
        eval_time: 20m
        exp_alerts: &mirrorrefetchesbehind
          - exp_labels: {severity: warning, job: flagcast, namespace: running}
            exp_annotations: &mirrorrefetchesbehind-text
              summary: flagcast answered from a copy that may be old.
              description: A node could not catch up within 10 s. Clients are told to fetch again afterwards.
          - {exp_labels: {severity: warning, job: flagcast, namespace: new}, exp_annotations: *mirrorrefetchesbehind-text}
          - {exp_labels: {severity: warning, job: flagcast, namespace: gone}, exp_annotations: *mirrorrefetchesbehind-text}
          - {exp_labels: {severity: warning, job: flagcast, namespace: restarted}, exp_annotations: *mirrorrefetchesbehind-text}
      - {alertname: FlagcastMirrorRefetchesBehind, eval_time: 28m, exp_alerts: *mirrorrefetchesbehind}
      - {alertname: FlagcastMirrorRefetchesBehind, eval_time: 31m}

  - name: one guess is an alert for a while, also before a node's first scrape
    interval: 1m
    input_series:
      - {series: 'flagcast_identity_answers_total{job="flagcast", namespace="running", instance="a", traits="guessed"}', values: 0x19 1x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="running", instance="a"}', values: 0x40}
      - {series: 'flagcast_identity_answers_total{job="flagcast", namespace="new", instance="a", traits="guessed"}', values: _x20 1x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="new", instance="a"}', values: _x20 1190x20}
      - {series: 'flagcast_identity_answers_total{job="flagcast", namespace="gone", instance="a", traits="guessed"}', values: _x20 1 stale}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="gone", instance="a"}', values: _x20 1190 stale}
      - {series: 'flagcast_identity_answers_total{job="flagcast", namespace="restarted", instance="a", traits="guessed"}', values: 1x19 1x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="restarted", instance="a"}', values: 0x19 1190x20}
      # An old count stays silent after missed scrapes, beside a new node, and after a clean restart.
      - {series: 'flagcast_identity_answers_total{job="flagcast", namespace="quiet", instance="a", traits="guessed"}', values: 7x4 stale _x14 7x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="quiet", instance="a"}', values: 0x4 stale _x14 0x20}
      - {series: 'flagcast_identity_answers_total{job="flagcast", namespace="quiet", instance="b", traits="guessed"}', values: 7x19 0x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="quiet", instance="b"}', values: 0x19 1190x20}
      - {series: 'flagcast_identity_answers_total{job="flagcast", namespace="quiet", instance="b", traits="remembered"}', values: 0+100x40}
    alert_rule_test:
      - {alertname: FlagcastIdentitiesGuessed, eval_time: 19m}
      - alertname: FlagcastIdentitiesGuessed
        eval_time: 20m
        exp_alerts: &identitiesguessed
          - exp_labels: {severity: warning, job: flagcast, namespace: running}
            exp_annotations: &identitiesguessed-text
              summary: flagcast guessed an identity's flags.
              description: Flagsmith was down or had no room, so some users got flags without their stored traits.
          - {exp_labels: {severity: warning, job: flagcast, namespace: new}, exp_annotations: *identitiesguessed-text}
          - {exp_labels: {severity: warning, job: flagcast, namespace: gone}, exp_annotations: *identitiesguessed-text}
          - {exp_labels: {severity: warning, job: flagcast, namespace: restarted}, exp_annotations: *identitiesguessed-text}
      - {alertname: FlagcastIdentitiesGuessed, eval_time: 28m, exp_alerts: *identitiesguessed}
      - {alertname: FlagcastIdentitiesGuessed, eval_time: 31m}

  - name: one dropped trait is an alert for a while, also before a node's first scrape
    interval: 1m
    input_series:
      - {series: 'flagcast_identity_late_traits_total{job="flagcast", namespace="running", instance="a", outcome="dropped"}', values: 0x19 1x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="running", instance="a"}', values: 0x40}
      - {series: 'flagcast_identity_late_traits_total{job="flagcast", namespace="new", instance="a", outcome="dropped"}', values: _x20 1x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="new", instance="a"}', values: _x20 1190x20}
      - {series: 'flagcast_identity_late_traits_total{job="flagcast", namespace="gone", instance="a", outcome="dropped"}', values: _x20 1 stale}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="gone", instance="a"}', values: _x20 1190 stale}
      - {series: 'flagcast_identity_late_traits_total{job="flagcast", namespace="restarted", instance="a", outcome="dropped"}', values: 1x19 1x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="restarted", instance="a"}', values: 0x19 1190x20}
      # An old count stays silent after missed scrapes, beside a new node, and after a clean restart.
      - {series: 'flagcast_identity_late_traits_total{job="flagcast", namespace="quiet", instance="a", outcome="dropped"}', values: 7x4 stale _x14 7x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="quiet", instance="a"}', values: 0x4 stale _x14 0x20}
      - {series: 'flagcast_identity_late_traits_total{job="flagcast", namespace="quiet", instance="b", outcome="dropped"}', values: 7x19 0x20}
      - {series: 'process_start_time_seconds{job="flagcast", namespace="quiet", instance="b"}', values: 0x19 1190x20}
      - {series: 'flagcast_identity_late_traits_total{job="flagcast", namespace="quiet", instance="b", outcome="sent"}', values: 0+100x40}
    alert_rule_test:
      - {alertname: FlagcastTraitsDropped, eval_time: 19m}
      - alertname: FlagcastTraitsDropped
        eval_time: 20m
        exp_alerts: &traitsdropped
          - exp_labels: {severity: warning, job: flagcast, namespace: running}
            exp_annotations: &traitsdropped-text
              summary: flagcast dropped traits that Flagsmith never got.
              description: Some users may be in the wrong segments until their traits are sent again.
          - {exp_labels: {severity: warning, job: flagcast, namespace: new}, exp_annotations: *traitsdropped-text}
          - {exp_labels: {severity: warning, job: flagcast, namespace: gone}, exp_annotations: *traitsdropped-text}
          - {exp_labels: {severity: warning, job: flagcast, namespace: restarted}, exp_annotations: *traitsdropped-text}
      - {alertname: FlagcastTraitsDropped, eval_time: 28m, exp_alerts: *traitsdropped}
      - {alertname: FlagcastTraitsDropped, eval_time: 31m}

  - name: a rollout of NATS is no alert, but a server that stays away is
    interval: 1m
    input_series:
      - {series: 'kube_statefulset_replicas{namespace="default", statefulset="flagcast-nats"}', values: 3x25}
      - {series: 'kube_statefulset_status_replicas_ready{namespace="default", statefulset="flagcast-nats"}', values: 2x4 3x4 2x15}
    alert_rule_test:
      - {alertname: FlagcastNatsServerDown, eval_time: 4m}
      - alertname: FlagcastNatsServerDown
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: default, statefulset: flagcast-nats}
            exp_annotations:
              summary: One of flagcast's NATS servers is down.
              description: flagcast-nats lacks 1 of its servers. Without a majority, changes are refused.

  - name: a volume of NATS that is mostly full is an alert, but another's is not
    interval: 1m
    input_series:
      - {series: 'kubelet_volume_stats_capacity_bytes{namespace="default", persistentvolumeclaim="data-flagcast-nats-1"}', values: 100x20}
      - {series: 'kubelet_volume_stats_available_bytes{namespace="default", persistentvolumeclaim="data-flagcast-nats-1"}', values: 50x9 25x10}
      - {series: 'kubelet_volume_stats_capacity_bytes{namespace="default", persistentvolumeclaim="data-postgres-0"}', values: 100x20}
      - {series: 'kubelet_volume_stats_available_bytes{namespace="default", persistentvolumeclaim="data-postgres-0"}', values: 1x20}
    alert_rule_test:
      - {alertname: FlagcastNatsVolumeFilling, eval_time: 9m}
      - alertname: FlagcastNatsVolumeFilling
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: default, persistentvolumeclaim: data-flagcast-nats-1}
            exp_annotations:
              summary: The volume of one of flagcast's NATS servers is filling up.
              description: data-flagcast-nats-1 is 75% full. A full volume stops every stream.
