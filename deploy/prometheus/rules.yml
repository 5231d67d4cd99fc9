# Alerts about the daemon itself. docs/runbook.md has a section for each.
groups:
  - name: driftline-service
    rules:
      - alert: DriftlineDown
        expr: absent(up{job="driftline"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No Driftline worker answers.
          runbook: docs/runbook.md#driftlinedown

      - alert: DriftlineWorkerDown
        expr: up{job="driftline"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
          runbook: docs/runbook.md#driftlineworkerdown

      - alert: DriftlineRestarting
        expr: changes(process_start_time_seconds{job="driftline"}[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting."
          runbook: docs/runbook.md#driftlinerestarting

      - alert: DriftlineNotReady
        expr: driftline_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.pipeline }} is not live on {{ $labels.instance }}."
          runbook: docs/runbook.md#driftlinenotready

      - alert: DriftlineStalled
        expr: |
          sum by (pipeline, instance) (driftline_lag_records) > 0
          and on (pipeline, instance) rate(driftline_commit_duration_seconds_count[2m]) == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.pipeline }} has input waiting on {{ $labels.instance }}, and commits nothing."
          runbook: docs/runbook.md#driftlinestalled

      - alert: DriftlineFallingBehind
        expr: |
          sum by (pipeline) (driftline_lag_records) > 10000
          and sum by (pipeline) (deriv(driftline_lag_records[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The backlog of {{ $labels.pipeline }} is growing."
          runbook: docs/runbook.md#driftlinefallingbehind

      - alert: DriftlineSlow
        expr: |
          histogram_quantile(0.99, sum by (pipeline, le) (rate(driftline_end_to_end_seconds_bucket[5m]))) > 30
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Output of {{ $labels.pipeline }} trails its input by over 30 seconds."
          runbook: docs/runbook.md#driftlineslow

      - alert: DriftlineInterrupted
        expr: sum by (pipeline) (increase(driftline_interruptions_total[15m])) > 3
        # Longer than the window, so that one broker restart, which drops every partition, passes.
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "Partitions of {{ $labels.pipeline }} keep being dropped and restored."
          runbook: docs/runbook.md#driftlineinterrupted

  - name: driftline-input
    rules:
      - alert: DriftlineNoInput
        expr: sum by (pipeline) (rate(driftline_records_in_total[15m])) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pipeline }} has processed no input lately."
          runbook: docs/runbook.md#driftlinenoinput

      - alert: DriftlineRejecting
        expr: |
          sum by (pipeline) (rate(driftline_records_rejected_total[10m]))
          / sum by (pipeline) (rate(driftline_records_in_total[10m])) > 0.05
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pipeline }} rejects over 5% of its input."
          runbook: docs/runbook.md#driftlinerejecting

      - alert: DriftlineKeyLimit
        expr: sum by (pipeline) (increase(driftline_records_rejected_total{reason="too_many_keys"}[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.pipeline }} is refusing new keys."
          runbook: docs/runbook.md#driftlinekeylimit

  - name: driftline-filters
    rules:
      # A key also restarts after a lasting shift, which a healthy feed has now and then.
      - alert: DriftlineFilterResets
        expr: |
          (sum by (pipeline) (increase(driftline_filter_resets_total[30m])) > 3)
          / sum by (pipeline) (increase(driftline_records_in_total[30m])) > 0.001
        labels: {severity: warning}
        annotations:
          summary: "Keys of {{ $labels.pipeline }} restart more than once in 1,000 readings."
          runbook: docs/runbook.md#driftlinefilterresets

      # Both shares need enough readings to mean something.
      - alert: DriftlineMiscalibrated
        expr: |
          sum by (pipeline) (increase(driftline_filter_surprise_bucket{le="2.576"}[1h]))
          / (sum by (pipeline) (increase(driftline_filter_surprise_count[1h])) > 500) < 0.95
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The 99% intervals of {{ $labels.pipeline }} hold under 95% of readings."
          runbook: docs/runbook.md#driftlinemiscalibrated

      - alert: DriftlineParticlesDegenerate
        expr: |
          sum by (pipeline) (increase(driftline_filter_ess_ratio_bucket{le="0.1"}[1h]))
          / (sum by (pipeline) (increase(driftline_filter_ess_ratio_count[1h])) > 500) > 0.1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Estimates of {{ $labels.pipeline }} often rest on under a tenth of the particles."
          runbook: docs/runbook.md#driftlineparticlesdegenerate
