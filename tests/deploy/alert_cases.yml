# For each alert: series that fire it by minute `at`, and near misses that must not. One sample a minute.
# test_rules.py turns these into promtool's tests.
DriftlineDown:
  at: 10
  summary: No Driftline worker answers.
  labels: {}
  firing:
    - {'up{job="driftline", instance="a"}': 1x5 0x5}
    - {'up{job="other", instance="a"}': 1x10}
  quiet:
    - {'up{job="driftline", instance="a"}': 0x10, 'up{job="driftline", instance="b"}': 1x10}
    - {'up{job="driftline", instance="a"}': 1x8 0 0}

DriftlineWorkerDown:
  at: 10
  summary: a does not answer.
  labels: {job: driftline, instance: a}
  firing:
    - {'up{job="driftline", instance="a"}': 0x10, 'up{job="driftline", instance="b"}': 1x10}
  quiet:
    - {'up{job="driftline", instance="a"}': 1x6 0x3, 'up{job="other", instance="b"}': 0x10}

DriftlineRestarting:
  at: 20
  summary: a keeps restarting.
  labels: {job: driftline, instance: a}
  firing:
    - {'process_start_time_seconds{job="driftline", instance="a"}': 1x5 2x5 3x5 4x5}
  quiet:
    - {'process_start_time_seconds{job="driftline", instance="a"}': 1x5 2x5 3x10}

DriftlineNotReady:
  at: 10
  summary: p is not live on a.
  labels: {pipeline: p, instance: a}
  firing:
    - {'driftline_ready{pipeline="p", instance="a"}': 1 0x9}
  quiet:
    - {'driftline_ready{pipeline="p", instance="a"}': 1x6 0x3}

DriftlineStalled:
  at: 10
  summary: p has input waiting on a, and commits nothing.
  labels: {pipeline: p, instance: a}
  firing:
    - 'driftline_lag_records{pipeline="p", instance="a", partition="0"}': 5x10
      'driftline_commit_duration_seconds_count{pipeline="p", instance="a"}': 9x10
      'driftline_commit_duration_seconds_count{pipeline="p", instance="b"}': 0+9x10
  quiet:
    - 'driftline_lag_records{pipeline="p", instance="a", partition="0"}': 5x10
      'driftline_commit_duration_seconds_count{pipeline="p", instance="a"}': 0+9x10
    - 'driftline_lag_records{pipeline="p", instance="a", partition="0"}': 0x10
      'driftline_commit_duration_seconds_count{pipeline="p", instance="a"}': 9x10

DriftlineFallingBehind:
  at: 30
  summary: The backlog of p is growing.
  firing:
    - {'driftline_lag_records{pipeline="p", partition="0"}': 0+2000x30}
  quiet:
    - {'driftline_lag_records{pipeline="p", partition="0"}': 900000-2000x30}
    - {'driftline_lag_records{pipeline="p", partition="0"}': 0+100x30}

DriftlineSlow:
  at: 30
  summary: Output of p trails its input by over 30 seconds.
  firing:
    - 'driftline_end_to_end_seconds_bucket{pipeline="p", le="30.0"}': 0+950x30
      'driftline_end_to_end_seconds_bucket{pipeline="p", le="60.0"}': 0+1000x30
      'driftline_end_to_end_seconds_bucket{pipeline="p", le="+Inf"}': 0+1000x30
  quiet:
    - 'driftline_end_to_end_seconds_bucket{pipeline="p", le="30.0"}': 0+995x30
      'driftline_end_to_end_seconds_bucket{pipeline="p", le="60.0"}': 0+1000x30
      'driftline_end_to_end_seconds_bucket{pipeline="p", le="+Inf"}': 0+1000x30

DriftlineInterrupted:
  at: 30
  summary: Partitions of p keep being dropped and restored.
  firing:
    - {'driftline_interruptions_total{pipeline="p"}': 0+1x30}
  quiet:
    - {'driftline_interruptions_total{pipeline="p"}': 0x17 64x12}

DriftlineNoInput:
  at: 40
  summary: p has processed no input lately.
  firing:
    - {'driftline_records_in_total{pipeline="p"}': 0+9x5 45x35}
  quiet:
    - 'driftline_records_in_total{pipeline="p", instance="a"}': 0x40
      'driftline_records_in_total{pipeline="p", instance="b"}': 0+1x40

DriftlineRejecting:
  at: 30
  summary: p rejects over 5% of its input.
  firing:
    - 'driftline_records_in_total{pipeline="p"}': 0+100x30
      'driftline_records_rejected_total{pipeline="p", reason="late"}': 0+3x30
      'driftline_records_rejected_total{pipeline="p", reason="bad_value"}': 0+3x30
  quiet:
    - 'driftline_records_in_total{pipeline="p"}': 0+100x30
      'driftline_records_rejected_total{pipeline="p", reason="late"}': 0+4x30

DriftlineKeyLimit:
  at: 10
  summary: p is refusing new keys.
  firing:
    - {'driftline_records_rejected_total{pipeline="p", reason="too_many_keys"}': 0x8 1 1}
  quiet:
    - 'driftline_records_rejected_total{pipeline="p", reason="too_many_keys"}': 7x10
      'driftline_records_rejected_total{pipeline="p", reason="late"}': 0+9x10

DriftlineFilterResets:
  at: 40
  summary: Keys of p restart more than once in 1,000 readings.
  firing:
    - 'driftline_filter_resets_total{pipeline="p"}': 0+2x40
      'driftline_records_in_total{pipeline="p"}': 0+1000x40
  quiet:
    - 'driftline_filter_resets_total{pipeline="p"}': 0+2x40
      'driftline_records_in_total{pipeline="p"}': 0+3000x40
    - 'driftline_filter_resets_total{pipeline="p"}': 0x30 2x10
      'driftline_records_in_total{pipeline="p"}': 0+1x40

DriftlineMiscalibrated:
  at: 120
  summary: The 99% intervals of p hold under 95% of readings.
  firing:
    - 'driftline_filter_surprise_bucket{pipeline="p", le="2.576"}': 0+93x120
      'driftline_filter_surprise_count{pipeline="p"}': 0+100x120
  quiet:
    - 'driftline_filter_surprise_bucket{pipeline="p", le="2.576"}': 0+97x120
      'driftline_filter_surprise_count{pipeline="p"}': 0+100x120
    - 'driftline_filter_surprise_bucket{pipeline="p", le="2.576"}': 0+1x120
      'driftline_filter_surprise_count{pipeline="p"}': 0+2x120

DriftlineParticlesDegenerate:
  at: 120
  summary: Estimates of p often rest on under a tenth of the particles.
  firing:
    - 'driftline_filter_ess_ratio_bucket{pipeline="p", le="0.1"}': 0+15x120
      'driftline_filter_ess_ratio_count{pipeline="p"}': 0+100x120
  quiet:
    - 'driftline_filter_ess_ratio_bucket{pipeline="p", le="0.1"}': 0+5x120
      'driftline_filter_ess_ratio_count{pipeline="p"}': 0+100x120
    - 'driftline_filter_ess_ratio_bucket{pipeline="p", le="0.1"}': 0+1x120
      'driftline_filter_ess_ratio_count{pipeline="p"}': 0+2x120
