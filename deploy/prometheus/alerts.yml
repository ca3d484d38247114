# Each `runbook` names an entry in the manual.
groups:
  - name: muster
    rules:
      - alert: MusterDown
        expr: up{job="muster"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "muster at {{ $labels.instance }} cannot be scraped"
          runbook: docs/runbook.md#musterdown

      - alert: MusterRestarting
        expr: changes(muster_process_start_time_seconds[15m]) > 3
        labels: { severity: critical }
        annotations:
          summary: "muster keeps restarting"
          runbook: docs/runbook.md#musterrestarting

      - alert: MusterSourceDown
        expr: muster_source_live == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.source }} is not connected, or not caught up"
          runbook: docs/runbook.md#mustersourcedown

      - alert: MusterSourceLagging
        expr: muster_source_lag_seconds > 20 and muster_source_live == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.source }} is {{ $value | humanizeDuration }} behind"
          runbook: docs/runbook.md#mustersourcelagging

      - alert: MusterCannotTell
        expr: increase(muster_decisions_total{reason=~"stale|over-limit|uncertain"}[5m]) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "Checks keep being denied as {{ $labels.reason }}"
          runbook: docs/runbook.md#mustercannottell

      - alert: MusterChecksFailing
        expr: increase(muster_checks_failed_total[5m]) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "Checks keep getting errors"
          runbook: docs/runbook.md#musterchecksfailing

      - alert: MusterCommitsFailing
        expr: increase(muster_verification_failures_total[15m]) > 20
        labels: { severity: warning }
        annotations:
          summary: "Commits are failing verification: {{ $labels.cause }}"
          runbook: docs/runbook.md#mustercommitsfailing

      - alert: MusterLookupsFailing
        expr: >
          sum without (outcome) (rate(muster_lookups_total{outcome="failed"}[5m]))
          / sum without (outcome) (rate(muster_lookups_total[5m])) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Most look-ups of accounts are failing"
          runbook: docs/runbook.md#musterlookupsfailing

      - alert: MusterChecksSlow
        expr: histogram_quantile(0.9, rate(muster_check_duration_seconds_bucket[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over a tenth of checks take more than a second"
          runbook: docs/runbook.md#musterchecksslow

      - alert: MusterChangesSlow
        expr: histogram_quantile(0.9, rate(muster_commit_delay_seconds_bucket[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over a tenth of changes take more than a second to take effect"
          runbook: docs/runbook.md#musterchangesslow

      - alert: MusterHoldFailing
        expr: >
          sum without (outcome) (rate(muster_hold_requests_total{outcome="failed"}[5m]))
          / sum without (outcome) (rate(muster_hold_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests to the hold fail"
          runbook: docs/runbook.md#musterholdfailing

      - alert: MusterAuditLoss
        expr: increase(muster_audit_lost_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Decisions came too fast to be recorded"
          runbook: docs/runbook.md#musterauditloss

      - alert: MusterDiskLow
        expr: muster_disk_free_bytes < 2 * 1024 ^ 3
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The data folder has {{ $value | humanize1024 }}B free"
          runbook: docs/runbook.md#musterdisklow

      - alert: MusterBudgetLow
        expr: muster_disk_budget_used_ratio > 0.9
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of --disk-budget is used"
          runbook: docs/runbook.md#musterbudgetlow

      - alert: MusterFilesLow
        expr: muster_process_open_fds / muster_process_max_fds > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "muster is near its limit on open files"
          runbook: docs/runbook.md#musterfileslow

      - alert: MusterNoLeader
        expr: max without (instance) (muster_cluster_member) > max without (instance) (muster_cluster_leader)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No node leads the cluster, so no change takes effect"
          runbook: docs/runbook.md#musternoleader

      - alert: MusterNodeBehind
        expr: muster_cluster_lag_seconds > 10
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has not been current for {{ $value | humanizeDuration }}"
          runbook: docs/runbook.md#musternodebehind

      - alert: MusterLeaderChanging
        expr: sum without (instance) (increase(muster_cluster_terms_total[15m])) > 5
        labels: { severity: warning }
        annotations:
          summary: "The cluster keeps changing its leader"
          runbook: docs/runbook.md#musterleaderchanging

      - alert: MusterSettingsDiffer
        expr: muster_cluster_settings_differ == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has other sources or limits than its leader"
          runbook: docs/runbook.md#mustersettingsdiffer
