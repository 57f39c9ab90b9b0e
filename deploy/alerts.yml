groups:
  - name: drover
    rules:
      - alert: DroverQueueStuck
        # A long queue that moves is only a busy farm.
        expr: drover_queue_oldest_wait_seconds > 1800 and on (job, instance) sum by (job, instance) (increase(drover_builds_total[30m])) == 0 or drover_queue_oldest_wait_seconds > 7200
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Builds for {{ $labels.system }} are not starting. See: drover why --system {{ $labels.system }}"
      - alert: DroverMachineDown
        expr: drover_machine_up == 0 and drover_machine_drained == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.machine }} is down. See: drover check"
      - alert: DroverPoolCannotLaunch
        # A pool tries again between pauses, so it is not blocked without a break.
        expr: max_over_time(drover_pool_blocked[6m]) == 1 unless max_over_time(drover_pool_budget_reached[6m]) == 1
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "Pool {{ $labels.pool }} cannot launch. See: drover plan"
      - alert: DroverBudgetReached
        expr: drover_pool_budget_reached == 1
        labels: { severity: warning }
        annotations:
          summary: "Pool {{ $labels.pool }} launches nothing more today, because of maxDailyCost. See: drover costs"
      - alert: DroverMachineNearlyFull
        expr: drover_machine_overloaded{cause="disk"} == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The store of {{ $labels.machine }} is nearly full. See: drover status"
      - alert: DroverProvisionerStale
        expr: time() - drover_pool_last_reconcile_timestamp_seconds > 300
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Pool {{ $labels.pool }} has lost sight of EC2 or of its demand, and is not scaling in."
      - alert: DroverUploadsBehind
        expr: drover_cache_oldest_upload_seconds > 1800
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Uploads to the cache {{ $labels.cache }} have waited for over 30 minutes. See: drover uploads"
      - alert: DroverSchedulerMissing
        # Without a scheduler there are no series, so none of the rules above can fire.
        expr: max by (job, instance) (max_over_time(drover_build_info[1d])) unless on (job, instance) drover_build_info
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The scheduler at {{ $labels.instance }} is not being scraped."
