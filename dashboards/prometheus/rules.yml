# For one run at a time, scraped every second. See docs/guides/monitoring.md.
groups:
  - name: pulm
    interval: 1s
    rules:
      # Nodes are scraped at different instants, so each holds its last four snapshots. Of the steps
      # that most nodes hold, take the newest. Without a majority, a spread would say too little.
      - record: pulm:latch_step:common
        expr: |
          max(
            count_values by (instance, slot) ("step", pulm_latch_step)
              * on (instance, slot) group_left pulm_latch_step
            and on (step) (
              count_values("step", pulm_latch_step)
                == scalar(max(count_values("step", pulm_latch_step)))
                > scalar(count(pulm_latch_step{slot="0"})) / 2
            )
          )

      # A scrape may land between two rules and shift the slots, so each rule finds them anew.
      - record: pulm:latch_nodes:count
        expr: count(pulm_latch_step == scalar(pulm:latch_step:common))

      - record: pulm:consensus_error:estimate
        expr: |
          sum(stdvar by (k) (
            pulm_projection
            and on (instance, slot) pulm_latch_step == scalar(pulm:latch_step:common)
          ))

      - record: pulm:w_error:norm
        expr: |
          sqrt(sum(
            pulm_w_error_squared
            and on (instance, slot) pulm_latch_step == scalar(pulm:latch_step:common)
          ))

      # pulm_state for every node of the experiment. A dead container leaves the DNS and has no
      # `up`, so its state comes from the coordinator, or else from this rule's last value: 0 is
      # down. A node that finished stays finished. With elastic membership, an unused node index
      # is left out.
      - record: pulm:node_state:known
        expr: |
          max by (node) (pulm_state)
          or max by (node) (last_over_time(pulm_state[5s]) == 4)
          or pulm:node_state:known == 4 and on (node) pulm_coordinator_live == 0
          or 3 * max by (node) (pulm_coordinator_live) > 0
          or pulm:node_state:known == 4 and on () pulm_state unless on () pulm_coordinator_round
          or (
            max by (node) (pulm_coordinator_live)
            or 0 * pulm:node_state:known and on () pulm_state unless on () pulm_coordinator_round
          ) unless on () pulm_min_nodes < pulm_seats

      # Node 37 gets the value 37, from which the link graph computes its place. PromQL cannot read
      # a label as a number, so each digit is looked up. While there is no coordinator to list the
      # dead nodes they are remembered, so that nobody's place changes.
      - record: pulm:node_index:known
        expr: |
          sum by (node) (
            (
              label_replace(label_replace(1 * pulm:node_state:known ^ 0,
                "digit", "$1", "node", ".*(.)"), "place", "1", "", "")
              or label_replace(label_replace(10 * pulm:node_state:known ^ 0,
                "digit", "$1", "node", ".*(.)."), "place", "10", "", "")
              or label_replace(label_replace(100 * pulm:node_state:known ^ 0,
                "digit", "$1", "node", ".*(.).."), "place", "100", "", "")
              or label_replace(label_replace(1000 * pulm:node_state:known ^ 0,
                "digit", "$1", "node", ".*(.)..."), "place", "1000", "", "")
            ) * on (digit) group_left () (
              label_replace(vector(0), "digit", "0", "", "")
              or label_replace(vector(1), "digit", "1", "", "")
              or label_replace(vector(2), "digit", "2", "", "")
              or label_replace(vector(3), "digit", "3", "", "")
              or label_replace(vector(4), "digit", "4", "", "")
              or label_replace(vector(5), "digit", "5", "", "")
              or label_replace(vector(6), "digit", "6", "", "")
              or label_replace(vector(7), "digit", "7", "", "")
              or label_replace(vector(8), "digit", "8", "", "")
              or label_replace(vector(9), "digit", "9", "", "")
            )
          )
          or pulm:node_index:known and on () pulm_state unless on () pulm_coordinator_round

      # Local steps may leave ten seconds without a round. A node's last rates then stand.
      - record: pulm:messages:rate
        expr: |
          pulm:messages:rate
            and on (instance) (changes(pulm_step[10s]) > 0 unless changes(pulm_round[10s]) > 0)
          or rate(pulm_messages_total[10s])

      - alert: NodeDown
        expr: pulm:node_state:known == 0 and on () (pulm_coordinator_round > 0 or pulm_round > 0)
        for: 5s
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} is down. See its log.

      - alert: TooFewNodes
        expr: count(pulm_state) < max(pulm_min_nodes < pulm_seats) and on () pulm_round > 0
        for: 5s
        labels: {severity: warning}
        annotations:
          summary: Fewer nodes are left than runtime.min_nodes. The run continues.

      - alert: RoundsStalled
        expr: max(changes(pulm_round[10s])) == 0 unless max(changes(pulm_step[10s])) > 0
        for: 50s
        labels: {severity: critical}
        annotations:
          summary: No round and no step has ended for a minute. See `pulm status` and the logs.

      - alert: NodeHearsNobody
        expr: |
          sum by (node) (increase(pulm_messages_total{fate="heard"}[15s])) == 0
          and sum by (node) (increase(pulm_messages_total{fate="missed"}[15s])) >= 5
          and on (node) pulm_state
        for: 5s
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} misses every message. Check the links into it.

      - alert: LossPastTheCode
        expr: |
          max by (node) (avg_over_time(pulm_packet_loss_ratio[15s]) - pulm_expected_loss_ratio)
            > 0.05
        for: 10s
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} loses more packets than expected. Raise runtime.expected_loss.

      - alert: BufferOverflows
        expr: max by (node) (increase(pulm_overflowed_datagrams_total[15s])) > 0
        for: 20s
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} overflows its receive buffer. Lower runtime.megabits.

      - alert: ReadingsOverBudget
        expr: max by (node) (avg_over_time(pulm_reading_backlog_seconds[10s])) > 1
        for: 10s
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} cannot send its readings in time. Raise runtime.megabits.

      # Medians, since one unlucky step can be a hundred times its neighbours.
      - alert: ConsensusDiverging
        expr: |
          quantile_over_time(0.5, pulm:consensus_error:estimate[20s]) > 1e-12
          > 100 * quantile_over_time(0.5, pulm:consensus_error:estimate[10m])
        for: 10s
        labels: {severity: warning}
        annotations:
          summary: The nodes are drifting apart. Look for a partition, or lower the step size.

      # Zero times anything finite is zero. The window outlasts a node that stops on the error.
      - alert: LossNotFinite
        expr: |
          sum by (node) (sum_over_time(pulm_loss[1m]) + sum_over_time(pulm_gradient_norm[1m]))
            * 0 != 0
        labels: {severity: critical}
        annotations:
          summary: Node {{ $labels.node }} has a loss or gradient that is not finite.
