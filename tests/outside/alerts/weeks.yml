# For `promtool test rules`. Each test lists every alert that fires, so a false alarm fails it too.
rule_files: [../../../mount-helpers/prometheus/twillfs.rules.yml]
evaluation_interval: 6h

tests:
  - name: timers that have stopped
    interval: 6h
    input_series:
      - {series: 'twillfs_last_scrub_timestamp_seconds{pool="late"}', values: -5100000x142}
      - {series: 'twillfs_newest_snapshot_timestamp_seconds{pool="late"}', values: 0x142}
      - {series: 'twillfs_replica_up_to_date_timestamp_seconds{pool="late"}', values: 0x142}
      - {series: 'twillfs_replica_up_to_date_timestamp_seconds{pool="never"}', values: 0+21600x142}
      - {series: 'twillfs_tolerance{pool="late"}', values: 2x142}
      - {series: 'twillfs_tolerance{pool="never"}', values: 2x142}
    promql_expr_test:
      - expr: &firing count by (alertname, pool) (ALERTS{alertstate="firing"})
        eval_time: 12h
        exp_samples: []
      - expr: *firing
        eval_time: 35d6h
        exp_samples:
          - {labels: '{alertname="TwillfsScrubOverdue",pool="late"}', value: 1}
          - {labels: '{alertname="TwillfsSnapshotsStopped",pool="late"}', value: 1}
          - {labels: '{alertname="TwillfsReplicaStale",pool="late"}', value: 1}
          - {labels: '{alertname="TwillfsNeverScrubbed",pool="never"}', value: 1}
