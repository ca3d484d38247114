# For `promtool test rules`. Each series is healthy for half an hour, and then is not.
rule_files:
  - alerts.yml

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="muster"}', values: 1x30 0x60 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterDown", alertstate="firing", severity="critical", job="muster"}' }]

  - interval: 1m
    input_series:
      - { series: 'muster_process_start_time_seconds', values: 0x30 60+60x60 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterRestarting", alertstate="firing", severity="critical"}' }]

  - interval: 1m
    input_series:
      - { series: 'muster_source_live{source="s"}', values: 1x30 0x60 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterSourceDown", alertstate="firing", severity="warning", source="s"}' }]

  - interval: 1m
    input_series:
      - { series: 'muster_source_lag_seconds{source="s"}', values: 2x30 40x60 }
      - { series: 'muster_source_live{source="s"}', values: 1x90 }
      - { series: 'muster_source_lag_seconds{source="down"}', values: 2x30 40x60 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterSourceLagging", alertstate="firing", severity="warning", source="s"}' }]

  - interval: 1m
    input_series:
      - { series: 'muster_decisions_total{reason="stale"}', values: 0x30 1+1x60 }
      - { series: 'muster_decisions_total{reason="barred"}', values: 0+5x90 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterCannotTell", alertstate="firing", severity="critical", reason="stale"}' }]

  - interval: 1m
    input_series:
      - { series: 'muster_verification_failures_total{cause="signature"}', values: 0+1x30 35+5x60 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterCommitsFailing", alertstate="firing", severity="warning", cause="signature"}' }]

  - interval: 1m
    input_series:
      - { series: 'muster_lookups_total{outcome="failed"}', values: 0+1x30 50+20x60 }
      - { series: 'muster_lookups_total{outcome="complete"}', values: 0+9x90 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterLookupsFailing", alertstate="firing", severity="warning"}' }]

  - interval: 1m
    input_series:
      - { series: 'muster_check_duration_seconds_bucket{le="1"}', values: 0+100x30 3050+50x60 }
      - { series: 'muster_check_duration_seconds_bucket{le="3"}', values: 0+100x90 }
      - { series: 'muster_check_duration_seconds_bucket{le="+Inf"}', values: 0+100x90 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterChecksSlow", alertstate="firing", severity="warning"}' }]

  - interval: 1m
    input_series:
      - { series: 'muster_commit_delay_seconds_bucket{le="1"}', values: 0+100x30 3050+50x60 }
      - { series: 'muster_commit_delay_seconds_bucket{le="3"}', values: 0+100x90 }
      - { series: 'muster_commit_delay_seconds_bucket{le="+Inf"}', values: 0+100x90 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterChangesSlow", alertstate="firing", severity="warning"}' }]

  - interval: 1m
    input_series:
      - { series: 'muster_hold_requests_total{outcome="failed"}', values: 0x30 10+10x60 }
      - { series: 'muster_hold_requests_total{outcome="denied"}', values: 0+50x90 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterHoldFailing", alertstate="firing", severity="critical"}' }]

  - interval: 1m
    input_series:
      - { series: 'muster_audit_lost_total', values: 0x30 1+1x60 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterAuditLoss", alertstate="firing", severity="warning"}' }]

  - interval: 1m
    input_series:
      - { series: 'muster_disk_free_bytes', values: 3000000000x30 2000000000x60 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterDiskLow", alertstate="firing", severity="critical"}' }]

  - interval: 1m
    input_series:
      - { series: 'muster_disk_budget_used_ratio', values: 0.85x30 0.95x60 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterBudgetLow", alertstate="firing", severity="warning"}' }]

  - interval: 1m
    input_series:
      - { series: 'muster_process_open_fds', values: 700x30 900x60 }
      - { series: 'muster_process_max_fds', values: 1000x90 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterFilesLow", alertstate="firing", severity="warning"}' }]

  - interval: 1m
    input_series:
      - { series: 'muster_checks_failed_total', values: 0x30 1+1x60 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterChecksFailing", alertstate="firing", severity="critical"}' }]

  - interval: 1m
    input_series:
      - { series: 'muster_cluster_member{instance="a"}', values: 1x90 }
      - { series: 'muster_cluster_member{instance="b"}', values: 1x90 }
      - { series: 'muster_cluster_leader{instance="a"}', values: 1x30 0x60 }
      - { series: 'muster_cluster_leader{instance="b"}', values: 0x90 }
      - { series: 'muster_cluster_member{job="lone"}', values: 0x90 }
      - { series: 'muster_cluster_leader{job="lone"}', values: 0x90 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterNoLeader", alertstate="firing", severity="critical"}' }]

  - interval: 1m
    input_series:
      - { series: 'muster_cluster_lag_seconds', values: 0.5x30 60+60x60 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterNodeBehind", alertstate="firing", severity="warning"}' }]

  - interval: 1m
    input_series:
      - { series: 'muster_cluster_terms_total{instance="a"}', values: 1x30 2+1x60 }
      - { series: 'muster_cluster_terms_total{instance="b"}', values: 0x20 1x70 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterLeaderChanging", alertstate="firing", severity="warning"}' }]

  - interval: 1m
    input_series:
      - { series: 'muster_cluster_settings_differ', values: 0x30 1x60 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 29m, exp_samples: [] }
      - expr: ALERTS
        eval_time: 60m
        exp_samples: [{ value: 1, labels: 'ALERTS{alertname="MusterSettingsDiffer", alertstate="firing", severity="warning"}' }]
