# For `promtool test rules`. Each alert fires in one case, and stays silent in another.
rule_files: [../../dashboards/prometheus/rules.yml]
evaluation_interval: 1s

tests:
  - name: only the newest step that most nodes hold is compared, whatever its slot
    interval: 1s
    input_series:
      - {series: 'pulm_latch_step{instance="a", slot="0"}', values: 96}
      - {series: 'pulm_latch_step{instance="a", slot="1"}', values: 64}
      - {series: 'pulm_latch_step{instance="a", slot="2"}', values: 32}
      - {series: 'pulm_latch_step{instance="b", slot="0"}', values: 64}
      - {series: 'pulm_latch_step{instance="b", slot="1"}', values: 32}
      - {series: 'pulm_latch_step{instance="behind", slot="0"}', values: 8}
      - {series: 'pulm_projection{instance="a", slot="0", k="0"}', values: 1000}
      - {series: 'pulm_projection{instance="a", slot="1", k="0"}', values: 1}
      - {series: 'pulm_projection{instance="a", slot="1", k="1"}', values: 10}
      - {series: 'pulm_projection{instance="a", slot="2", k="0"}', values: 2000}
      - {series: 'pulm_projection{instance="b", slot="0", k="0"}', values: 3}
      - {series: 'pulm_projection{instance="b", slot="0", k="1"}', values: 14}
      - {series: 'pulm_projection{instance="b", slot="1", k="0"}', values: 3000}
      - {series: 'pulm_projection{instance="behind", slot="0", k="0"}', values: 4000}
      - {series: 'pulm_w_error_squared{instance="a", slot="0"}', values: 100}
      - {series: 'pulm_w_error_squared{instance="a", slot="1"}', values: 9}
      - {series: 'pulm_w_error_squared{instance="b", slot="0"}', values: 16}
    promql_expr_test:
      - expr: '{__name__=~"pulm:.*"}'
        exp_samples:
          - {labels: "pulm:latch_step:common", value: 64}
          - {labels: "pulm:latch_nodes:count", value: 2}
          - {labels: "pulm:consensus_error:estimate", value: 5}
          - {labels: "pulm:w_error:norm", value: 5}

  - name: nodes with no step in common give no figure, rather than a zero
    interval: 1s
    input_series:
      - {series: 'pulm_latch_step{instance="a", slot="0"}', values: 96}
      - {series: 'pulm_latch_step{instance="b", slot="0"}', values: 64}
      - {series: 'pulm_projection{instance="a", slot="0", k="0"}', values: 1}
      - {series: 'pulm_projection{instance="b", slot="0", k="0"}', values: 3}
    promql_expr_test:
      - {expr: '{__name__=~"pulm:.*"}', exp_samples: []}

  - name: a node is down if it died, but not if it finished, starts or was never begun with
    interval: 1s
    input_series:
      - {series: pulm_coordinator_round, values: 0x19 1+1x60}
      - {series: 'pulm_coordinator_live{node="0"}', values: 0x19 1x10 0x50}
      - {series: 'pulm_state{node="0"}', values: _x20 3x10 stale}
      - {series: 'pulm_coordinator_live{node="1"}', values: 0x19 1x13 0x47}
      - {series: 'pulm_state{node="1"}', values: _x20 3x9 4 stale}
      - {series: 'pulm_coordinator_live{node="2"}', values: 0x80}
      - {series: 'pulm_state{node="2"}', values: 1x80}
      - {series: 'pulm_coordinator_live{node="3"}', values: 1x80}
    alert_rule_test:
      - {alertname: NodeDown, eval_time: 19s, exp_alerts: []}
      - alertname: NodeDown
        eval_time: 70s
        exp_alerts:
          - exp_labels: {node: 0, severity: warning}
            exp_annotations: {summary: Node 0 is down. See its log.}

  - name: with no coordinator a node that vanishes is down, and one that finished is not
    interval: 1s
    input_series:
      - {series: 'pulm_round{node="0"}', values: 1+1x60}
      - {series: 'pulm_state{node="0"}', values: 3x60}
      - {series: 'pulm_state{node="1"}', values: 3x10 stale}
      - {series: 'pulm_state{node="2"}', values: 3x9 4 stale}
    alert_rule_test:
      - alertname: NodeDown
        eval_time: 50s
        exp_alerts:
          - exp_labels: {node: 1, severity: warning}
            exp_annotations: {summary: Node 1 is down. See its log.}

  - name: missing nodes raise no alert until too few nodes are left
    interval: 1s
    input_series:
      - {series: pulm_coordinator_round, values: 1+1x60}
      - {series: 'pulm_coordinator_live{node="2"}', values: 0x60}
      - {series: 'pulm_round{node="0"}', values: 1+1x60}
      - {series: 'pulm_seats{node="0"}', values: 3x60}
      - {series: 'pulm_min_nodes{node="0"}', values: 2x60}
      - {series: 'pulm_state{node="0"}', values: 3x60}
      - {series: 'pulm_state{node="1"}', values: 3x30 stale}
    alert_rule_test:
      - {alertname: NodeDown, eval_time: 50s, exp_alerts: []}
      - {alertname: TooFewNodes, eval_time: 25s, exp_alerts: []}
      - alertname: TooFewNodes
        eval_time: 50s
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Fewer nodes are left than runtime.min_nodes. The run continues.

  - name: a node's index is its label as a number
    interval: 1s
    input_series:
      - {series: 'pulm_state{node="0"}', values: 3}
      - {series: 'pulm_state{node="7"}', values: 3}
      - {series: 'pulm_state{node="11"}', values: 3}
      - {series: 'pulm_state{node="30"}', values: 3}
      - {series: 'pulm_state{node="99"}', values: 3}
      - {series: 'pulm_state{node="105"}', values: 3}
      - {series: 'pulm_state{node="9876"}', values: 3}
      - {series: 'pulm_coordinator_live{node="2"}', values: 0}
    promql_expr_test:
      - expr: pulm:node_index:known
        exp_samples:
          - {labels: 'pulm:node_index:known{node="0"}', value: 0}
          - {labels: 'pulm:node_index:known{node="7"}', value: 7}
          - {labels: 'pulm:node_index:known{node="11"}', value: 11}
          - {labels: 'pulm:node_index:known{node="30"}', value: 30}
          - {labels: 'pulm:node_index:known{node="99"}', value: 99}
          - {labels: 'pulm:node_index:known{node="105"}', value: 105}
          - {labels: 'pulm:node_index:known{node="9876"}', value: 9876}
          - {labels: 'pulm:node_index:known{node="2"}', value: 2}

  - name: a node is remembered while there is no coordinator, until one lists fewer nodes
    interval: 1s
    input_series:
      - {series: pulm_coordinator_round, values: 1x4 stale _x14 1x10}
      - {series: 'pulm_state{node="0"}', values: 3x30}
      - {series: 'pulm_state{node="1"}', values: 3x4 stale}
    promql_expr_test:
      - {expr: "count(pulm:node_index:known)", eval_time: 15s, exp_samples: [{value: 2}]}
      - {expr: "count(pulm:node_index:known)", eval_time: 25s, exp_samples: [{value: 1}]}

  - name: rounds are stalled after a minute, but a round of 45 seconds is only slow
    interval: 1s
    input_series:
      - {series: 'pulm_round{node="0"}', values: 0x44 1x44 2x80}
    alert_rule_test:
      - {alertname: RoundsStalled, eval_time: 89s, exp_alerts: []}
      - alertname: RoundsStalled
        eval_time: 155s
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No round and no step has ended for a minute. See `pulm status` and the logs.

  - name: long local steps stall nothing, and the links' last rates stand while they last
    interval: 1s
    input_series:
      - {series: 'pulm_round{instance="a"}', values: 0+1x20 20x200}
      - {series: 'pulm_step{instance="a"}', values: 0x20 0+1x120 120x80}
      - {series: 'pulm_messages_total{instance="a"}', values: 0+5x20 100x200}
    alert_rule_test:
      - {alertname: RoundsStalled, eval_time: 120s, exp_alerts: []}
    promql_expr_test:
      - {expr: "sum(pulm:messages:rate) > bool 0", eval_time: 120s, exp_samples: [{value: 1}]}
      - {expr: "sum(pulm:messages:rate)", eval_time: 160s, exp_samples: [{value: 0}]}

  - name: a node hears nobody only if it misses every message, and expected some
    interval: 1s
    input_series:
      - {series: 'pulm_state{node="0"}', values: 3x60}
      - {series: 'pulm_messages_total{node="0", sender="1", fate="heard"}', values: 0+5x20 100x40}
      - {series: 'pulm_messages_total{node="0", sender="1", fate="missed"}', values: 0+5x60}
      - {series: 'pulm_state{node="1"}', values: 3x60}
      - {series: 'pulm_messages_total{node="1", sender="0", fate="heard"}', values: 0x60}
      - {series: 'pulm_messages_total{node="1", sender="0", fate="missed"}', values: 0+5x60}
      - {series: 'pulm_messages_total{node="1", sender="2", fate="heard"}', values: 0+1x60}
      - {series: 'pulm_state{node="2"}', values: 3x60}
      - {series: 'pulm_messages_total{node="2", sender="0", fate="heard"}', values: 7x60}
      - {series: 'pulm_messages_total{node="2", sender="0", fate="missed"}', values: 7x60}
    alert_rule_test:
      - {alertname: NodeHearsNobody, eval_time: 30s, exp_alerts: []}
      - alertname: NodeHearsNobody
        eval_time: 50s
        exp_alerts:
          - exp_labels: {node: 0, severity: warning}
            exp_annotations: {summary: Node 0 misses every message. Check the links into it.}

  - name: consensus diverges when it stays far above its past, but not in a spike or in rounding
    interval: 1s
    input_series:
      - {series: 'pulm_latch_step{instance="a", slot="0"}', values: 0+1x400}
      - {series: 'pulm_latch_step{instance="b", slot="0"}', values: 0+1x400}
      - {series: 'pulm_projection{instance="a", slot="0", k="0"}', values: 0x400}
      - series: 'pulm_projection{instance="b", slot="0", k="0"}'
        values: 0x59 0.000000001x39 0.001x199 1x4 0.001x34 0.1+0.1x60
    alert_rule_test:
      - {alertname: ConsensusDiverging, eval_time: 95s, exp_alerts: []}
      - {alertname: ConsensusDiverging, eval_time: 315s, exp_alerts: []}
      - alertname: ConsensusDiverging
        eval_time: 370s
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The nodes are drifting apart. Look for a partition, or lower the step size.

  - name: a NaN or an infinity is reported even after its node has stopped, and a large loss is not
    interval: 1s
    input_series:
      - {series: 'pulm_loss{node="0"}', values: 1x9 NaN stale}
      - {series: 'pulm_gradient_norm{node="0"}', values: 1x10 stale}
      - {series: 'pulm_loss{node="1"}', values: 1x30}
      - {series: 'pulm_gradient_norm{node="1"}', values: 1x9 Inf stale}
      - {series: 'pulm_loss{node="2"}', values: 1e300x30}
      - {series: 'pulm_gradient_norm{node="2"}', values: 0x30}
    alert_rule_test:
      - {alertname: LossNotFinite, eval_time: 9s, exp_alerts: []}
      - alertname: LossNotFinite
        eval_time: 30s
        exp_alerts:
          - exp_labels: {node: 0, severity: critical}
            exp_annotations: {summary: Node 0 has a loss or gradient that is not finite.}
          - exp_labels: {node: 1, severity: critical}
            exp_annotations: {summary: Node 1 has a loss or gradient that is not finite.}

  - name: readings that keep waiting for the budget raise an alert, and a burst does not
    interval: 1s
    input_series:
      - {series: 'pulm_reading_backlog_seconds{node="0"}', values: 2.5x40}
      - {series: 'pulm_reading_backlog_seconds{node="1"}', values: 0x15 3 3 0x25}
    alert_rule_test:
      - {alertname: ReadingsOverBudget, eval_time: 5s, exp_alerts: []}
      - alertname: ReadingsOverBudget
        eval_time: 27s
        exp_alerts:
          - exp_labels: {node: 0, severity: warning}
            exp_annotations:
              summary: Node 0 cannot send its readings in time. Raise runtime.megabits.

  - name: datagrams that are lost past their code, or in a node's own buffer, are told apart
    interval: 1s
    input_series:
      - {series: 'pulm_packet_loss_ratio{node="0"}', values: 0.12x60}
      - {series: 'pulm_packet_loss_ratio{node="1"}', values: 0.3x60}
      - {series: 'pulm_expected_loss_ratio{node="0"}', values: 0.1x60}
      - {series: 'pulm_expected_loss_ratio{node="1"}', values: 0.1x60}
      - {series: 'pulm_overflowed_datagrams_total{node="0"}', values: 0+9x60}
      - {series: 'pulm_overflowed_datagrams_total{node="1"}', values: 0x20 50x40}
    alert_rule_test:
      - {alertname: LossPastTheCode, eval_time: 5s, exp_alerts: []}
      - {alertname: BufferOverflows, eval_time: 15s, exp_alerts: []}
      - alertname: LossPastTheCode
        eval_time: 40s
        exp_alerts:
          - exp_labels: {node: 1, severity: warning}
            exp_annotations:
              summary: Node 1 loses more packets than expected. Raise runtime.expected_loss.
      - alertname: BufferOverflows
        eval_time: 34s
        exp_alerts:
          - exp_labels: {node: 0, severity: warning}
            exp_annotations: {summary: Node 0 overflows its receive buffer. Lower runtime.megabits.}
