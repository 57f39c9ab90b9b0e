rule_files: [../deploy/alerts.yml]
tests:
  - name: a queue is stuck when nothing finishes, and not while builds flow
    interval: 1m
    input_series:
      - { series: 'drover_queue_oldest_wait_seconds{instance="stuck",system="s"}', values: 0+60x60 }
      - { series: 'drover_builds_total{instance="stuck",result="built"}', values: 7x60 }
      - { series: 'drover_queue_oldest_wait_seconds{instance="busy",system="s"}', values: 0+60x60 }
      - { series: 'drover_builds_total{instance="busy",result="built"}', values: 0+1x60 }
    alert_rule_test:
      - { eval_time: 20m, alertname: DroverQueueStuck }
      - eval_time: 50m
        alertname: DroverQueueStuck
        exp_alerts:
          - exp_labels: { severity: warning, instance: stuck, system: s }
            exp_annotations:
              { summary: "Builds for s are not starting. See: drover why --system s" }

  - name: a machine that is down alerts unless it was drained
    interval: 1m
    input_series:
      - { series: 'drover_machine_up{machine="a"}', values: 0x20 }
      - { series: 'drover_machine_drained{machine="a"}', values: 0x20 }
      - { series: 'drover_machine_up{machine="b"}', values: 0x20 }
      - { series: 'drover_machine_drained{machine="b"}', values: 1x20 }
    alert_rule_test:
      - { eval_time: 5m, alertname: DroverMachineDown }
      - eval_time: 15m
        alertname: DroverMachineDown
        exp_alerts:
          - exp_labels: { severity: warning, machine: a }
            exp_annotations: { summary: "a is down. See: drover check" }

  - name: a pool that keeps failing alerts across its retries, and one pause does not
    interval: 1m
    input_series:
      - { series: 'drover_pool_blocked{pool="p"}', values: 1 1 0 1 1 1 0 1 1 1 1 0 1 1 }
      - { series: 'drover_pool_blocked{pool="blip"}', values: 0 1 0x12 }
    alert_rule_test:
      - eval_time: 12m
        alertname: DroverPoolCannotLaunch
        exp_alerts:
          - exp_labels: { severity: critical, pool: p }
            exp_annotations: { summary: "Pool p cannot launch. See: drover plan" }

  - name: a provisioner is stale when its last good look is old
    interval: 1m
    input_series:
      - { series: 'drover_pool_last_reconcile_timestamp_seconds{pool="p"}', values: 0+60x5 300x15 }
    alert_rule_test:
      - { eval_time: 9m, alertname: DroverProvisionerStale }
      - eval_time: 15m
        alertname: DroverProvisionerStale
        exp_alerts:
          - exp_labels: { severity: critical, pool: p }
            exp_annotations:
              { summary: "Pool p has lost sight of EC2 or of its demand, and is not scaling in." }

  - name: a scheduler that is gone alerts, and one that was upgraded does not
    interval: 1m
    input_series:
      - { series: 'drover_build_info{instance="gone",version="1"}', values: 1 1 stale }
      - { series: 'drover_build_info{instance="upgraded",version="1"}', values: 1 1 stale }
      - { series: 'drover_build_info{instance="upgraded",version="2"}', values: _ _ 1x20 }
    alert_rule_test:
      - eval_time: 10m
        alertname: DroverSchedulerMissing
        exp_alerts:
          - exp_labels: { severity: critical, instance: gone }
            exp_annotations: { summary: "The scheduler at gone is not being scraped." }

  - name: a backlog of uploads alerts when it grows old, and not while it keeps moving
    interval: 1m
    input_series:
      - { series: 'drover_cache_oldest_upload_seconds{cache="away"}', values: 0+60x45 }
      - { series: 'drover_cache_oldest_upload_seconds{cache="busy"}', values: 120x45 }
    alert_rule_test:
      - { eval_time: 30m, alertname: DroverUploadsBehind }
      - eval_time: 40m
        alertname: DroverUploadsBehind
        exp_alerts:
          - exp_labels: { severity: warning, cache: away }
            exp_annotations:
              {
                summary: "Uploads to the cache away have waited for over 30 minutes. See: drover uploads",
              }

  - name: a budget raises its own alert at once, and not that of a broken pool
    interval: 1m
    input_series:
      - { series: 'drover_pool_budget_reached{pool="p"}', values: 0 1x30 }
      - { series: 'drover_pool_blocked{pool="p"}', values: 0 1x30 }
    alert_rule_test:
      - { eval_time: 25m, alertname: DroverPoolCannotLaunch }
      - eval_time: 1m
        alertname: DroverBudgetReached
        exp_alerts:
          - exp_labels: { severity: warning, pool: p }
            exp_annotations:
              {
                summary: "Pool p launches nothing more today, because of maxDailyCost. See: drover costs",
              }

  - name: a store that stays nearly full alerts, and a busy CPU does not
    interval: 1m
    input_series:
      - { series: 'drover_machine_overloaded{machine="a",cause="disk"}', values: 1x20 }
      - { series: 'drover_machine_overloaded{machine="b",cause="cpu"}', values: 1x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: DroverMachineNearlyFull
        exp_alerts:
          - exp_labels: { severity: warning, machine: a, cause: disk }
            exp_annotations: { summary: "The store of a is nearly full. See: drover status" }
