groups:
  - name: bridgewright
    rules:
      - alert: BridgewrightLinkDown
        expr: bridgewright_link_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The link between {{ $labels.source }} and {{ $labels.target }} is down."
          description: >-
            Its messages queue, and take a detour if the outage outlasts `failover.wait`.
            `bridgewright status` gives the cause.

      - alert: BridgewrightQueueFilling
        # Half full, or full within two minutes at the present rate.
        expr: >-
          bridgewright_link_queue_fill_ratio > 0.5
          or (bridgewright_link_queue_fill_ratio and predict_linear(bridgewright_link_queue_fill_ratio[1m], 120) > 1)
        labels: {severity: critical}
        annotations:
          summary: "A queue between {{ $labels.source }} and {{ $labels.target }} is filling up."
          description: >-
            Once it is full, new messages are dropped. Bring back what is down, or take the detour now with
            `bridgewright failover`. `bridgewright status` names the outage.

      - alert: BridgewrightQueueGivenUp
        expr: increase(bridgewright_given_up_queues_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Queued messages have been given up."
          description: >-
            `bridgewright status` and the log name the link, and say how many messages it held at most.

      - alert: BridgewrightTopicDisconnected
        expr: bridgewright_topics_disconnected > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Some topics do not reach all of their brokers."
          description: >-
            `bridgewright status` names them and the cause. Bring the broker or link back before its queues overflow.

      - alert: BridgewrightMessagesDropped
        expr: increase(bridgewright_broker_dropped_messages_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.broker }} has dropped messages."
          description: >-
            A queue for a bridge or a client is full. Bring back whatever is down, or raise `max_queued_messages` and
            restart the broker.

      - alert: BridgewrightLossSuspected
        expr: increase(bridgewright_losses_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Messages have been lost, or may have been."
          description: "`bridgewright status` lists each loss, with its cause and its remedy."

      - alert: BridgewrightFleetFileRefused
        expr: bridgewright_fleet_file_refused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The daemon has refused an edited fleet file, and could not start with it."
          description: "`bridgewright status` gives the mistakes. Mend them, and send the daemon SIGHUP."

      - alert: BridgewrightTableIncomplete
        expr: bridgewright_table_state{state="incomplete"} == 1 and ignoring (state) bridgewright_broker_up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Some subscriptions on {{ $labels.broker }} are unknown."
          description: >-
            Run `bridgewright doctor`, which says what the broker lacks. Meanwhile no route is removed, and if its
            subscriptions cannot be listed, it is sent all that is shared.

      - alert: BridgewrightRolloutStuck
        expr: bridgewright_rollout_pending_seconds > 300 and bridgewright_paused == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The brokers have differed from the plan for over five minutes."
          description: >-
            `bridgewright status` says what the change waits for. It is tried again by itself once that is mended.

      - alert: BridgewrightLoop
        expr: bridgewright_loops > 0
        labels: {severity: critical}
        annotations:
          summary: "Bridges formed a loop, and our part of it has been cut."
          description: >-
            `bridgewright status` names the topic, and any hand-written bridge that is in the way. Remove that
            bridge, and the route comes back.

      - alert: BridgewrightDaemonDown
        expr: up{job="bridgewright"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The daemon cannot be scraped."
          description: >-
            The brokers keep forwarding, but new subscriptions get no routes and nothing fails over. See its log, and
            start it.
