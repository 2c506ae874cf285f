# For `promtool test rules`. Each test lists every alert that fires, so a false alarm fails it too.
rule_files: [../../../mount-helpers/prometheus/twillfs.rules.yml]
evaluation_interval: 5m

tests:
  - name: a pool that is well, one that is gone, and one whose daemon dies
    interval: 1m
    input_series:
      - {series: 'twillfs_up{pool="well",mountpoint="/well"}', values: 1x60}
      - {series: 'twillfs_state{pool="well",state="healthy"}', values: 1x60}
      - {series: 'twillfs_state{pool="well",state="degraded"}', values: 0x60}
      - {series: 'twillfs_state{pool="well",state="failed"}', values: 0x60}
      - {series: 'twillfs_can_lose{pool="well"}', values: 2x60}
      - {series: 'twillfs_nearly_full{pool="well"}', values: 0x60}
      - {series: 'twillfs_writes_refused{pool="well",cause="full"}', values: 0x60}
      - {series: 'twillfs_refused_changes_total{pool="well"}', values: 4x60}
      - {series: 'twillfs_spare_state{pool="well",state="ready"}', values: 1x60}
      - {series: 'twillfs_last_scrub_result{pool="well",result="repaired"}', values: 1x60}
      # Its count was cleared.
      - {series: 'twillfs_disk_read_errors_total{pool="well",path="/d0"}', values: 7x10 0x49}
      - {series: 'twillfs_up{pool="a",mountpoint="/gone"}', values: 1x20 stale}
      - {series: 'twillfs_up{pool="b",mountpoint="/dead"}', values: 1x20 stale}
      - {series: 'twillfs_up{mountpoint="/dead"}', values: _x21 0x39}
      - {series: 'node_textfile_mtime_seconds{file="/x/twillfs.prom"}', values: 0+60x20 1200x39}
      - {series: 'node_textfile_mtime_seconds{file="/x/other.prom"}', values: 0x60}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 20m, exp_samples: []}
      - expr: &firing count by (alertname, pool, mountpoint) (ALERTS{alertstate="firing"})
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="TwillfsDown",mountpoint="/dead"}', value: 1}
          - {labels: '{alertname="TwillfsGone",mountpoint="/gone"}', value: 1}
          - {labels: '{alertname="TwillfsMetricsStale"}', value: 1}

  - name: disks and room
    interval: 1m
    input_series:
      - {series: 'twillfs_state{pool="a",state="degraded"}', values: 1x30}
      - {series: 'twillfs_state{pool="a",state="failed"}', values: 0x30}
      - {series: 'twillfs_can_lose{pool="a"}', values: 0x30}
      - {series: 'twillfs_disk_state{pool="a",id="1",path="/d1",state="missing"}', values: 1x30}
      - {series: 'twillfs_disk_state{pool="a",id="1",path="/d1",state="faulted"}', values: 0x30}
      - series: 'twillfs_disk_info{pool="a",id="1",path="/d1",device="/dev/sdb",model="M",serial="S1"}'
        values: 1x30
      - {series: 'twillfs_disk_state{pool="a",id="2",path="/d2",state="faulted"}', values: 1x30}
      - {series: 'twillfs_disk_info{pool="a",id="2",path="/d2"}', values: 1x30}
      - {series: 'twillfs_disk_read_errors_total{pool="a",path="/d1"}', values: 0x9 1x20}
      - {series: 'twillfs_disk_write_errors_total{pool="a",path="/d2"}', values: 0x9 1x20}
      - {series: 'twillfs_disk_checksum_errors_total{pool="a",path="/d3"}', values: 0x9 1x20}
      - {series: 'twillfs_spare_state{pool="a",path="/s",state="missing"}', values: 1x30}
      - {series: 'twillfs_state{pool="b",state="failed"}', values: 1x30}
      - {series: 'twillfs_can_lose{pool="b"}', values: 0x30}
      - {series: 'twillfs_writes_refused{pool="b",cause="unavailable"}', values: 1x30}
      - {series: 'twillfs_last_scrub_result{pool="b",result="damaged"}', values: 1x30}
      - {series: 'twillfs_nearly_full{pool="c"}', values: 1x30}
      - {series: 'twillfs_writes_refused{pool="c",cause="full"}', values: 1x30}
      - {series: 'twillfs_refused_changes_total{pool="c"}', values: 0x9 3x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="TwillfsDegraded",pool="a"}', value: 1}
          - {labels: '{alertname="TwillfsNoRedundancy",pool="a"}', value: 1}
          - {labels: '{alertname="TwillfsDiskOutOfUse",pool="a"}', value: 2}
          - {labels: '{alertname="TwillfsDiskErrors",pool="a"}', value: 3}
          - {labels: '{alertname="TwillfsSpareUnusable",pool="a"}', value: 1}
          - {labels: '{alertname="TwillfsFailed",pool="b"}', value: 1}
          - {labels: '{alertname="TwillfsScrubNotPassed",pool="b"}', value: 1}
          - {labels: '{alertname="TwillfsNearlyFull",pool="c"}', value: 1}
          - {labels: '{alertname="TwillfsWritesRefused",pool="c"}', value: 1}
          - {labels: '{alertname="TwillfsRanOutOfRoom",pool="c"}', value: 1}
    alert_rule_test:
      - alertname: TwillfsDiskOutOfUse
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, pool: a, id: "1", path: /d1, state: missing, model: M, serial: S1}
            exp_annotations: {summary: /d1 is missing; its serial number is S1}
          - exp_labels: {severity: warning, pool: a, id: "2", path: /d2, state: faulted}
            exp_annotations: {summary: /d2 is faulted}
