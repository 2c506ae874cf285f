# Alerts on what `twillfs status --prometheus` prints. docs/monitoring.md says how to collect that.
groups:
  - name: twillfs
    rules:
      - alert: TwillfsDown
        expr: twillfs_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No daemon answers for the pool at {{ $labels.mountpoint }}"

      - alert: TwillfsGone
        expr: >-
          group without (pool) (last_over_time(twillfs_up{mountpoint!=""}[1d]))
          unless group without (pool) (twillfs_up)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The pool at {{ $labels.mountpoint }} is no longer reported"

      - alert: TwillfsMetricsStale
        expr: time() - node_textfile_mtime_seconds{file=~"(.*/)?twillfs[.]prom"} > 15 * 60
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.file }} is not being updated"

      - alert: TwillfsFailed
        expr: twillfs_state{state="failed"} == 1
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} has data that cannot be read"

      - alert: TwillfsNoRedundancy
        expr: twillfs_can_lose == 0 unless ignoring (state) twillfs_state{state="failed"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} loses data if one more disk goes"

      - alert: TwillfsDegraded
        expr: twillfs_state{state="degraded"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} is degraded"

      - alert: TwillfsDiskOutOfUse
        expr: >-
          (twillfs_disk_state{state=~"missing|faulted"} == 1)
          * ignoring (state, device, model, serial) group_left (model, serial) twillfs_disk_info
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.path }} is {{ $labels.state }}{{ with $labels.serial }}; its serial number is {{ . }}{{ end }}"

      - alert: TwillfsDiskErrors
        expr: >-
          increase(twillfs_disk_read_errors_total[1d]) > 0
          or increase(twillfs_disk_write_errors_total[1d]) > 0
          or increase(twillfs_disk_checksum_errors_total[1d]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.path }} has new errors"

      - alert: TwillfsSpareUnusable
        expr: twillfs_spare_state{state!="ready"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The spare {{ $labels.path }} is {{ $labels.state }}"

      - alert: TwillfsWritesRefused
        expr: twillfs_writes_refused{cause!="unavailable"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} refuses writes: {{ $labels.cause }}"

      # A writer that is refused often deletes its file, and the pool then looks well again.
      - alert: TwillfsRanOutOfRoom
        expr: increase(twillfs_refused_changes_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} has refused a write for lack of room"

      - alert: TwillfsNearlyFull
        expr: twillfs_nearly_full == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} is nine tenths full"

      - alert: TwillfsScrubOverdue
        expr: time() - twillfs_last_scrub_timestamp_seconds > 60 * 86400
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} was not scrubbed whole in 60 days"

      - alert: TwillfsNeverScrubbed
        expr: twillfs_tolerance unless twillfs_last_scrub_timestamp_seconds
        for: 35d
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} has never been scrubbed whole"

      - alert: TwillfsScrubNotPassed
        expr: twillfs_last_scrub_result{result!~"clean|repaired"} == 1
        labels: {severity: warning}
        annotations:
          summary: "The last scrub of pool {{ $labels.pool }} ended as {{ $labels.result }}"

      - alert: TwillfsSnapshotsStopped
        expr: time() - twillfs_newest_snapshot_timestamp_seconds > 2 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The newest snapshot of pool {{ $labels.pool }} is over two days old"

      # The time is 0 until a first copy is whole, which may take a while.
      - alert: TwillfsReplicaStale
        expr: time() - twillfs_replica_up_to_date_timestamp_seconds > 86400
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "The replica {{ $labels.name }} of pool {{ $labels.pool }} is not being kept up to date"
