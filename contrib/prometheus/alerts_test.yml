# promtool test rules alerts_test.yml
# Each alert is silent at first, then fires, and only for the series that is in trouble.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: one alert for the cluster, however many nodes see it
    interval: 1m
    input_series:
      - series: 'fawnd_cluster_ranges{job="fawnd",instance="a",state="unavailable"}'
        values: 0 0 3x5
      - series: 'fawnd_cluster_ranges{job="fawnd",instance="b",state="unavailable"}'
        values: 0 0 2x5
      - series: 'fawnd_cluster_ranges{job="fawnd",instance="a",state="ok"}'
        values: 16 16 13x5
    alert_rule_test:
      - {alertname: FawndRangesUnavailable, eval_time: 2m}
      - alertname: FawndRangesUnavailable
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: fawnd}
            exp_annotations: {summary: "3 ranges of fawnd serve no requests"}

  - name: a repair that ends in time is not worth an alert
    interval: 1m
    input_series:
      - series: 'fawnd_cluster_ranges{job="fawnd",instance="a",state="degraded"}'
        values: 4x10 0 4x20
    alert_rule_test:
      - {alertname: FawndRangesDegraded, eval_time: 20m}
      - alertname: FawndRangesDegraded
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, job: fawnd}
            exp_annotations: {summary: "4 ranges of fawnd have too few copies"}

  - name: a data node stays down
    interval: 1m
    input_series:
      - series: 'fawnd_cluster_nodes{job="fawnd",instance="a",state="down"}'
        values: 1x10
      - series: 'fawnd_cluster_nodes{job="fawnd",instance="a",state="up"}'
        values: 3x10
    alert_rule_test:
      - {alertname: FawndDataNodeDown, eval_time: 4m}
      - alertname: FawndDataNodeDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: fawnd}
            exp_annotations: {summary: "fawnd counts 1 of its data nodes as down"}

  - name: moves go on and on
    interval: 4m
    input_series:
      - series: 'fawnd_cluster_state{job="fawnd",instance="a",state="rebalancing"}'
        values: 1x100
    alert_rule_test:
      - {alertname: FawndRebalanceSlow, eval_time: 5h}
      - alertname: FawndRebalanceSlow
        eval_time: 6h
        exp_alerts:
          - exp_labels: {severity: warning, job: fawnd}
            exp_annotations: {summary: "fawnd has been moving ranges for six hours"}

  - name: other jobs are not ours
    interval: 1m
    input_series:
      - series: 'up{job="fawnd",instance="a"}'
        values: 1 0x5
      - series: 'up{job="fawnd",instance="b"}'
        values: 1x6
      - series: 'up{job="other",instance="c"}'
        values: 0x6
    alert_rule_test:
      - {alertname: FawndScrapeFailing, eval_time: 2m}
      - alertname: FawndScrapeFailing
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: fawnd, instance: a}
            exp_annotations: {summary: "a is dead, stuck or unreachable"}

  - name: a node never gets a map
    interval: 1m
    input_series:
      - series: 'fawnd_cluster_epoch{job="fawnd",instance="a"}'
        values: 0x10
      - series: 'fawnd_cluster_epoch{job="fawnd",instance="b"}'
        values: 0 7x9
    alert_rule_test:
      - {alertname: FawndNotJoined, eval_time: 4m}
      - alertname: FawndNotJoined
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: fawnd, instance: a}
            exp_annotations: {summary: "a has not joined its cluster"}

  - name: a node that has not joined has no manager to miss
    interval: 1m
    input_series:
      - series: 'fawnd_manager_reachable{job="fawnd",instance="a"}'
        values: 1 0x5
      - series: 'fawnd_cluster_epoch{job="fawnd",instance="a"}'
        values: 7x6
      - series: 'fawnd_manager_reachable{job="fawnd",instance="b"}'
        values: 0x6
      - series: 'fawnd_cluster_epoch{job="fawnd",instance="b"}'
        values: 0x6
    alert_rule_test:
      - {alertname: FawndManagerUnreachable, eval_time: 2m}
      - alertname: FawndManagerUnreachable
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: fawnd, instance: a}
            exp_annotations: {summary: "a hears no manager, so no failure will be repaired"}

  - name: loading is no fault
    interval: 1m
    input_series:
      - series: 'fawnd_impaired_ranges{job="fawnd",instance="a",cause="failed"}'
        values: 2x5
      - series: 'fawnd_impaired_ranges{job="fawnd",instance="b",cause="loading"}'
        values: 8x5
    alert_rule_test:
      - {alertname: FawndStoreImpaired, eval_time: 1m}
      - alertname: FawndStoreImpaired
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: fawnd, instance: a, cause: failed}
            exp_annotations: {summary: "a has 2 failed ranges"}

  - name: one failover is not lag
    interval: 1m
    input_series:
      - series: 'fawnd_replication_lag_seconds{job="fawnd",instance="a"}'
        values: 0 1.5 0 3x5
    alert_rule_test:
      - {alertname: FawndReplicationLag, eval_time: 3m}
      - alertname: FawndReplicationLag
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: fawnd, instance: a}
            exp_annotations: {summary: "Writes on a wait 3 s for their chain"}

  - name: errors are a share of reads and writes together
    interval: 1m
    input_series:
      - series: 'fawnd_server_errors_total{job="fawnd",instance="a"}'
        values: 0+30x15
      - series: 'fawnd_request_duration_seconds_count{job="fawnd",instance="a",kind="read"}'
        values: 0+540x15
      - series: 'fawnd_request_duration_seconds_count{job="fawnd",instance="a",kind="write"}'
        values: 0+60x15
      - series: 'fawnd_server_errors_total{job="fawnd",instance="b"}'
        values: 0+1x15
      - series: 'fawnd_request_duration_seconds_count{job="fawnd",instance="b",kind="read"}'
        values: 0+600x15
    alert_rule_test:
      - {alertname: FawndServerErrors, eval_time: 4m}
      - alertname: FawndServerErrors
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: fawnd, instance: a}
            exp_annotations: {summary: "5% of requests to a fail"}

  - name: writes are slow and reads are not
    interval: 1m
    input_series:
      - series: 'fawnd_request_duration_seconds_bucket{job="fawnd",instance="a",kind="write",le="0.1"}'
        values: 0+90x20
      - series: 'fawnd_request_duration_seconds_bucket{job="fawnd",instance="a",kind="write",le="0.25"}'
        values: 0+100x20
      - series: 'fawnd_request_duration_seconds_bucket{job="fawnd",instance="a",kind="write",le="+Inf"}'
        values: 0+100x20
      - series: 'fawnd_request_duration_seconds_bucket{job="fawnd",instance="a",kind="read",le="0.1"}'
        values: 0+100x20
      - series: 'fawnd_request_duration_seconds_bucket{job="fawnd",instance="a",kind="read",le="0.25"}'
        values: 0+100x20
      - series: 'fawnd_request_duration_seconds_bucket{job="fawnd",instance="a",kind="read",le="+Inf"}'
        values: 0+100x20
    alert_rule_test:
      - {alertname: FawndSlowRequests, eval_time: 9m}
      - alertname: FawndSlowRequests
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: fawnd, instance: a, kind: write}
            exp_annotations: {summary: "One write in 100 on a takes over 100 ms"}

  - name: a value that is too large is the client's fault
    interval: 1m
    input_series:
      - series: 'fawnd_refused_writes_total{job="fawnd",instance="a",cause="no_memory"}'
        values: 0+5x15
      - series: 'fawnd_refused_writes_total{job="fawnd",instance="b",cause="too_large"}'
        values: 0+5x15
    alert_rule_test:
      - {alertname: FawndStoreFull, eval_time: 4m}
      - alertname: FawndStoreFull
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: fawnd, instance: a, cause: no_memory}
            exp_annotations: {summary: "Writes through a are refused for lack of room"}

  - name: connections approach the limit
    interval: 1m
    input_series:
      - series: 'fawnd_connections{job="fawnd",instance="a"}'
        values: 500 950x10
      - series: 'fawnd_connections_limit{job="fawnd",instance="a"}'
        values: 1000x11
    alert_rule_test:
      - {alertname: FawndConnectionsNearLimit, eval_time: 5m}
      - alertname: FawndConnectionsNearLimit
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: fawnd, instance: a}
            exp_annotations: {summary: "a has 95% of -c in use"}

  - name: one node cannot use etcd
    interval: 1m
    input_series:
      - series: 'fawnd_etcd_reachable{job="fawnd",instance="a"}'
        values: 1 0x5
      - series: 'fawnd_etcd_reachable{job="fawnd",instance="b"}'
        values: 1x6
    alert_rule_test:
      - {alertname: FawndEtcdUnusable, eval_time: 2m}
      - alertname: FawndEtcdUnusable
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: fawnd, instance: a}
            exp_annotations: {summary: "a cannot use etcd, so no failure will be repaired"}

  - name: each warning of space, in a cluster of its own
    interval: 1m
    input_series:
      - series: 'fawnd_warning{job="no_room",instance="a",kind="no_room"}'
        values: 0 1x20
      - series: 'fawnd_warning{job="nearly_full",instance="a",kind="nearly_full"}'
        values: 0 1x20
      - series: 'fawnd_warning{job="disk_short",instance="a",kind="disk_short"}'
        values: 0 1x20
      - series: 'fawnd_warning{job="scrub_damage",instance="a",kind="scrub_damage"}'
        values: 0 1x20
    alert_rule_test:
      - {alertname: FawndCopyWaitsForRoom, eval_time: 5m}
      - alertname: FawndCopyWaitsForRoom
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: no_room}
            exp_annotations: {summary: "A copy in no_room waits for room"}
      - {alertname: FawndStoreNearlyFull, eval_time: 15m}
      - alertname: FawndStoreNearlyFull
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: nearly_full}
            exp_annotations: {summary: "A store of nearly_full is nearly full"}
      - {alertname: FawndDiskShort, eval_time: 15m}
      - alertname: FawndDiskShort
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: disk_short}
            exp_annotations: {summary: "A file system of disk_short has less room than --store-size"}
      - {alertname: FawndScrubFoundDamage, eval_time: 1m}
      - alertname: FawndScrubFoundDamage
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, job: scrub_damage}
            exp_annotations: {summary: "The scrub has found damage on a disk of scrub_damage"}

  - name: a voter is down, and another has a list of its own
    interval: 1m
    input_series:
      - series: 'fawnd_voters{job="fawnd",instance="a"}'
        values: 3x70
      - series: 'fawnd_voters_voting{job="fawnd",instance="a"}'
        values: 3 2x70
      - series: 'fawnd_warning{job="fawnd",instance="a",kind="voters_differ"}'
        values: 0 1x70
    alert_rule_test:
      - {alertname: FawndVoterDown, eval_time: 5m}
      - alertname: FawndVoterDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: fawnd}
            exp_annotations: {summary: "fawnd has 1 of its voters not voting"}
      - {alertname: FawndVoterListsDiffer, eval_time: 60m}
      - alertname: FawndVoterListsDiffer
        eval_time: 61m
        exp_alerts:
          - exp_labels: {severity: warning, job: fawnd}
            exp_annotations: {summary: "The nodes of fawnd do not all have the same --voters"}

  - name: a cache that goes on evicting is told of once
    interval: 1m
    input_series:
      - series: 'fawnd_warning{job="fawnd",instance="a",kind="evicting"}'
        values: 0x9 1x90
    alert_rule_test:
      - {alertname: FawndBeganToEvict, eval_time: 9m}
      - alertname: FawndBeganToEvict
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: fawnd}
            exp_annotations: {summary: "fawnd has begun to evict"}
      - {alertname: FawndBeganToEvict, eval_time: 80m}
