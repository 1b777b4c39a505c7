# Alerts for fawnd. Scrape each cluster as one job, whose name starts with "fawnd".
# doc/monitoring.md says what to do about each.
groups:
  - name: fawnd-cluster
    rules:
      - alert: FawndRangesUnavailable
        expr: max by (job) (fawnd_cluster_ranges{state="unavailable"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} ranges of {{ $labels.job }} serve no requests"

      - alert: FawndRangesDegraded
        expr: max by (job) (fawnd_cluster_ranges{state="degraded"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} ranges of {{ $labels.job }} have too few copies"

      - alert: FawndDataNodeDown
        expr: max by (job) (fawnd_cluster_nodes{state="down"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} counts {{ $value }} of its data nodes as down"

      - alert: FawndVoterDown
        expr: max by (job) (fawnd_voters - fawnd_voters_voting) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} has {{ $value }} of its voters not voting"

      - alert: FawndVoterListsDiffer
        expr: max by (job) (fawnd_warning{kind="voters_differ"}) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The nodes of {{ $labels.job }} do not all have the same --voters"

      - alert: FawndRebalanceSlow
        expr: max by (job) (fawnd_cluster_state{state="rebalancing"}) > 0
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} has been moving ranges for six hours"

  - name: fawnd-space
    rules:
      - alert: FawndCopyWaitsForRoom
        expr: max by (job) (fawnd_warning{kind="no_room"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A copy in {{ $labels.job }} waits for room"

      - alert: FawndStoreNearlyFull
        expr: max by (job) (fawnd_warning{kind=~"nearly_full|over_limit"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A store of {{ $labels.job }} is nearly full"

      - alert: FawndDiskShort
        expr: max by (job) (fawnd_warning{kind="disk_short"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A file system of {{ $labels.job }} has less room than --store-size"

      - alert: FawndScrubFoundDamage
        expr: max by (job) (fawnd_warning{kind="scrub_damage"}) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The scrub has found damage on a disk of {{ $labels.job }}"

      - alert: FawndBeganToEvict
        expr: >
          max by (job) (fawnd_warning{kind="evicting"}) == 1
          unless max by (job) (max_over_time(fawnd_warning{kind="evicting"}[1d] offset 1h)) == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} has begun to evict"

  - name: fawnd-node
    rules:
      - alert: FawndScrapeFailing
        expr: up{job=~"fawnd.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is dead, stuck or unreachable"

      - alert: FawndNotJoined
        expr: fawnd_cluster_epoch == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not joined its cluster"

      - alert: FawndManagerUnreachable
        expr: fawnd_manager_reachable == 0 and fawnd_cluster_epoch > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} hears no manager, so no failure will be repaired"

      - alert: FawndEtcdUnusable
        expr: fawnd_etcd_reachable == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use etcd, so no failure will be repaired"

      - alert: FawndStoreImpaired
        expr: fawnd_impaired_ranges{cause=~"damaged|failed"} > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value }} {{ $labels.cause }} ranges"

      - alert: FawndReplicationLag
        expr: fawnd_replication_lag_seconds > 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Writes on {{ $labels.instance }} wait {{ $value }} s for their chain"

  - name: fawnd-clients
    rules:
      - alert: FawndServerErrors
        expr: >
          rate(fawnd_server_errors_total[5m])
          / sum without (kind) (rate(fawnd_request_duration_seconds_count[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests to {{ $labels.instance }} fail"

      - alert: FawndSlowRequests
        expr: histogram_quantile(0.99, rate(fawnd_request_duration_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One {{ $labels.kind }} in 100 on {{ $labels.instance }} takes over 100 ms"

      - alert: FawndStoreFull
        expr: rate(fawnd_refused_writes_total{cause="no_memory"}[5m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Writes through {{ $labels.instance }} are refused for lack of room"

      - alert: FawndConnectionsNearLimit
        expr: fawnd_connections / fawnd_connections_limit > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanizePercentage }} of -c in use"
