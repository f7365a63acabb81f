# promtool test rules alerts.test.yml. Each alert has a case that fires, and then one that does not.
rule_files: [alerts.yml]
evaluation_interval: 30s

tests:
  - interval: 30s
    input_series:
      - {series: 'bridgewright_link_up{source="a", target="b"}', values: 0x20}
    alert_rule_test:
      - alertname: BridgewrightLinkDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, source: a, target: b}
            exp_annotations:
              summary: The link between a and b is down.
              description: >-
                Its messages queue, and take a detour if the outage outlasts `failover.wait`.
                `bridgewright status` gives the cause.
  - interval: 30s
    input_series:
      - {series: 'bridgewright_link_up{source="a", target="b"}', values: 1 1 0 0 1x16}
    alert_rule_test:
      - alertname: BridgewrightLinkDown
        eval_time: 10m
        exp_alerts: []

  - interval: 30s
    input_series:
      - {series: 'bridgewright_link_queue_fill_ratio{source="a", target="b"}', values: 0x18 0.2 0.4}
    alert_rule_test:
      - alertname: BridgewrightQueueFilling
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, source: a, target: b}
            exp_annotations:
              summary: A queue between a and b is filling up.
              description: >-
                Once it is full, new messages are dropped. Bring back what is down, or take the detour now with
                `bridgewright failover`. `bridgewright status` names the outage.
  - interval: 30s
    input_series:
      - {series: 'bridgewright_link_queue_fill_ratio{source="a", target="b"}', values: 0+0.01x20}
    alert_rule_test:
      - alertname: BridgewrightQueueFilling
        eval_time: 10m
        exp_alerts: []

  - interval: 30s
    input_series:
      - {series: 'bridgewright_given_up_queues_total', values: 0x18 1 1}
    alert_rule_test:
      - alertname: BridgewrightQueueGivenUp
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Queued messages have been given up.
              description: >-
                `bridgewright status` and the log name the link, and say how many messages it held at most.
  - interval: 30s
    input_series:
      - {series: 'bridgewright_given_up_queues_total', values: 3x20}
    alert_rule_test:
      - alertname: BridgewrightQueueGivenUp
        eval_time: 10m
        exp_alerts: []

  - interval: 30s
    input_series:
      - {series: 'bridgewright_topics_disconnected', values: 2x20}
    alert_rule_test:
      - alertname: BridgewrightTopicDisconnected
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Some topics do not reach all of their brokers.
              description: >-
                `bridgewright status` names them and the cause. Bring the broker or link back before its queues
                overflow.
  - interval: 30s
    input_series:
      - {series: 'bridgewright_topics_disconnected', values: 0 2 2 0x17}
    alert_rule_test:
      - alertname: BridgewrightTopicDisconnected
        eval_time: 10m
        exp_alerts: []

  - interval: 30s
    input_series:
      - {series: 'bridgewright_broker_dropped_messages_total{broker="a"}', values: 0x17 500 900 900}
    alert_rule_test:
      - alertname: BridgewrightMessagesDropped
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, broker: a}
            exp_annotations:
              summary: a has dropped messages.
              description: >-
                A queue for a bridge or a client is full. Bring back whatever is down, or raise `max_queued_messages`
                and restart the broker.
  - interval: 30s
    input_series:
      - {series: 'bridgewright_broker_dropped_messages_total{broker="a"}', values: 900x20}
    alert_rule_test:
      - alertname: BridgewrightMessagesDropped
        eval_time: 10m
        exp_alerts: []

  - interval: 30s
    input_series:
      - {series: 'bridgewright_table_state{broker="a", state="incomplete"}', values: 1x20}
      - {series: 'bridgewright_broker_up{broker="a"}', values: 1x20}
    alert_rule_test:
      - alertname: BridgewrightTableIncomplete
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, broker: a, state: incomplete}
            exp_annotations:
              summary: Some subscriptions on a are unknown.
              description: >-
                Run `bridgewright doctor`, which says what the broker lacks. Meanwhile no route is removed, and if its
                subscriptions cannot be listed, it is sent all that is shared.
  - interval: 30s
    input_series:
      - {series: 'bridgewright_table_state{broker="a", state="incomplete"}', values: 1x20}
      - {series: 'bridgewright_broker_up{broker="a"}', values: 0x20}
    alert_rule_test:
      - alertname: BridgewrightTableIncomplete
        eval_time: 10m
        exp_alerts: []

  - interval: 30s
    input_series:
      - {series: 'bridgewright_rollout_pending_seconds', values: 0+30x20}
      - {series: 'bridgewright_paused', values: 0x20}
    alert_rule_test:
      - alertname: BridgewrightRolloutStuck
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The brokers have differed from the plan for over five minutes.
              description: >-
                `bridgewright status` says what the change waits for. It is tried again by itself once that is mended.
  - interval: 30s
    input_series:
      - {series: 'bridgewright_rollout_pending_seconds', values: 0+30x20}
      - {series: 'bridgewright_paused', values: 1x20}
    alert_rule_test:
      - alertname: BridgewrightRolloutStuck
        eval_time: 10m
        exp_alerts: []

  - interval: 30s
    input_series:
      - {series: 'bridgewright_loops', values: 0x19 1}
    alert_rule_test:
      - alertname: BridgewrightLoop
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Bridges formed a loop, and our part of it has been cut.
              description: >-
                `bridgewright status` names the topic, and any hand-written bridge that is in the way. Remove that
                bridge, and the route comes back.
  - interval: 30s
    input_series:
      - {series: 'bridgewright_loops', values: 0x20}
    alert_rule_test:
      - alertname: BridgewrightLoop
        eval_time: 10m
        exp_alerts: []

  - interval: 30s
    input_series:
      - {series: 'up{job="bridgewright"}', values: 0x20}
    alert_rule_test:
      - alertname: BridgewrightDaemonDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: bridgewright}
            exp_annotations:
              summary: The daemon cannot be scraped.
              description: >-
                The brokers keep forwarding, but new subscriptions get no routes and nothing fails over. See its log,
                and start it.
  - interval: 30s
    input_series:
      - {series: 'up{job="bridgewright"}', values: 1 0 0 1x17}
    alert_rule_test:
      - alertname: BridgewrightDaemonDown
        eval_time: 10m
        exp_alerts: []

  - interval: 30s
    input_series:
      - {series: 'bridgewright_losses_total', values: 0x17 1 1 1}
    alert_rule_test:
      - alertname: BridgewrightLossSuspected
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Messages have been lost, or may have been."
              description: "`bridgewright status` lists each loss, with its cause and its remedy."
  - interval: 30s
    input_series:
      - {series: 'bridgewright_losses_total', values: 4x17 0 0 0}
    alert_rule_test:
      - alertname: BridgewrightLossSuspected
        eval_time: 10m
        exp_alerts: []

  - interval: 30s
    input_series:
      - {series: 'bridgewright_fleet_file_refused', values: 1x20}
    alert_rule_test:
      - alertname: BridgewrightFleetFileRefused
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "The daemon has refused an edited fleet file, and could not start with it."
              description: "`bridgewright status` gives the mistakes. Mend them, and send the daemon SIGHUP."
  - interval: 30s
    input_series:
      - {series: 'bridgewright_fleet_file_refused', values: 0x17 1 1 1}
    alert_rule_test:
      - alertname: BridgewrightFleetFileRefused
        eval_time: 10m
        exp_alerts: []
