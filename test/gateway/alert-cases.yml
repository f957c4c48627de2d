# For "promtool test rules". Each case lists all alerts that fire: just before their time, and after it.
rule_files:
  - ../../monitoring/alerts.yml
evaluation_interval: 5m
tests:
  - name: a sound cluster raises nothing
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 1+0x16 }
      - { series: 'lanstore_lost_packs{job="lanstore"}', values: 0+0x16 }
      - { series: 'lanstore_packs{job="lanstore",state="unavailable"}', values: 0+0x16 }
      - { series: 'lanstore_packs{job="lanstore",state="degraded"}', values: 0+0x16 }
      - { series: 'lanstore_has_leader{job="lanstore"}', values: 1+0x16 }
      - { series: 'lanstore_writable{job="lanstore"}', values: 1+0x16 }
      - { series: 'lanstore_tolerated_failures{job="lanstore"}', values: 2+0x16 }
      - { series: 'lanstore_repair_left_bytes{job="lanstore"}', values: 9000+0x16 }
      - { series: 'lanstore_repair_bytes_per_second{job="lanstore"}', values: 1+0x16 }
      - { series: 'lanstore_shards{job="lanstore",state="invalid"}', values: 0+0x16 }
      - { series: 'lanstore_node_used_bytes{job="lanstore",node="pc-1"}', values: 80+0x16 }
      - { series: 'lanstore_node_capacity_bytes{job="lanstore",node="pc-1"}', values: 100+0x16 }
      - { series: 'lanstore_available_bytes{job="lanstore"}', values: 1000000000+0x16 }
      - { series: 'lanstore_node_absent_seconds{job="lanstore",node="pc-1"}', values: 200000+0x16 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 80m, exp_samples: [] }
  - name: no gateway answers
    interval: 5m
    input_series: []
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 9m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="LanStoreNoMetrics"}', value: 1 }]
  - name: lost data
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x5 }
      - { series: 'lanstore_lost_packs{job="lanstore"}', values: 1+0x5 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 4m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples: [{ labels: '{alertname="LanStoreDataLost"}', value: 1 }]
  - name: unreadable data is not also called short of redundancy
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x5 }
      - { series: 'lanstore_packs{job="lanstore",state="unavailable"}', values: 3+0x5 }
      - { series: 'lanstore_tolerated_failures{job="lanstore"}', values: 0+0x5 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 4m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples: [{ labels: '{alertname="LanStoreDataUnreadable"}', value: 1 }]
  - name: no quorum is one alert
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x5 }
      - { series: 'lanstore_has_leader{job="lanstore"}', values: 0+0x5 }
      - { series: 'lanstore_writable{job="lanstore"}', values: 0+0x5 }
      - { series: 'lanstore_available_bytes{job="lanstore"}', values: 0+0x5 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 4m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples: [{ labels: '{alertname="LanStoreNoQuorum"}', value: 1 }]
  - name: too few nodes
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x5 }
      - { series: 'lanstore_has_leader{job="lanstore"}', values: 1+0x5 }
      - { series: 'lanstore_writable{job="lanstore"}', values: 0+0x5 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 4m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples: [{ labels: '{alertname="LanStoreWritesRefused"}', value: 1 }]
  - name: no margin
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x7 }
      - { series: 'lanstore_tolerated_failures{job="lanstore"}', values: 0+0x7 }
      - { series: 'lanstore_packs{job="lanstore",state="unavailable"}', values: 0+0x7 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 14m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples: [{ labels: '{alertname="LanStoreNoRedundancy"}', value: 1 }]
  - name: degraded for longer than a night
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x292 }
      - { series: 'lanstore_packs{job="lanstore",state="degraded"}', values: 5+0x292 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 1439m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 1460m
        exp_samples: [{ labels: '{alertname="LanStoreDegraded"}', value: 1 }]
  - name: repair stands still
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x16 }
      - { series: 'lanstore_repair_left_bytes{job="lanstore"}', values: 9000+0x16 }
      - { series: 'lanstore_repair_bytes_per_second{job="lanstore"}', values: 0+0x16 }
      - { series: 'lanstore_has_leader{job="lanstore"}', values: 1+0x16 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 59m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 80m
        exp_samples: [{ labels: '{alertname="LanStoreRepairStalled"}', value: 1 }]
  - name: damage stays
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x16 }
      - { series: 'lanstore_shards{job="lanstore",state="invalid"}', values: 2+0x16 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 59m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 80m
        exp_samples: [{ labels: '{alertname="LanStoreDamagedShards"}', value: 1 }]
  - name: nearly full
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x10 }
      - { series: 'lanstore_node_used_bytes{job="lanstore",node="pc-1"}', values: 90+0x10 }
      - { series: 'lanstore_node_capacity_bytes{job="lanstore",node="pc-1"}', values: 100+0x10 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 29m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 50m
        exp_samples: [{ labels: '{alertname="LanStoreNearlyFull"}', value: 1 }]
  - name: full
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x5 }
      - { series: 'lanstore_available_bytes{job="lanstore"}', values: 4096+0x5 }
      - { series: 'lanstore_writable{job="lanstore"}', values: 1+0x5 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 4m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples: [{ labels: '{alertname="LanStoreFull"}', value: 1 }]
  - name: two gateways miss one node
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x6 }
      - {
          series: 'lanstore_node_absent_seconds{job="lanstore",node="pc-7",instance="a"}',
          values: 300000+0x6,
        }
      - {
          series: 'lanstore_node_absent_seconds{job="lanstore",node="pc-7",instance="b"}',
          values: 300000+0x6,
        }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 9m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="LanStoreNodeMissing"}', value: 1 }]
  - name: a drain that finds no room
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x16 }
      - { series: 'lanstore_stranded_packs{job="lanstore"}', values: 4+0x16 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 59m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 80m
        exp_samples: [{ labels: '{alertname="LanStoreDrainStuck"}', value: 1 }]
  - name: a loss of old versions is news for a day
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 1+0x300 }
      - { series: 'lanstore_lost_old_packs{job="lanstore"}', values: 1 1 3+0x298 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 9m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="LanStoreOldDataLost"}', value: 1 }]
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 25h, exp_samples: [] }
  - name: unreadable files elsewhere raise nothing about the folders with the policy always
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x5 }
      - { series: 'lanstore_files{job="lanstore",state="unreadable"}', values: 40+0x5 }
      - { series: 'lanstore_always_tolerated_failures{job="lanstore"}', values: 2+0x5 }
      - { series: 'lanstore_always_writable{job="lanstore"}', values: 1+0x5 }
      - { series: 'lanstore_always_left_bytes{job="lanstore"}', values: 0+0x5 }
      - { series: 'lanstore_node_up{job="lanstore",node="pc-1"}', values: 0+0x5 }
      - { series: 'lanstore_node_always_on{job="lanstore",node="pc-1"}', values: 0+0x5 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 4m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples: [{ labels: '{alertname="LanStoreDataUnreadable"}', value: 1 }]
  - name: those folders fail
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x5 }
      - { series: 'lanstore_always_tolerated_failures{job="lanstore"}', values: -1+0x5 }
      - { series: 'lanstore_always_writable{job="lanstore"}', values: 0+0x5 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 4m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          [
            { labels: '{alertname="LanStoreAlwaysUnreadable"}', value: 1 },
            { labels: '{alertname="LanStoreAlwaysWritesRefused"}', value: 1 },
          ]
  - name: their data does not follow
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x76 }
      - { series: 'lanstore_always_left_bytes{job="lanstore"}', values: 9000+0x76 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 359m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 380m
        exp_samples: [{ labels: '{alertname="LanStoreAlwaysBehind"}', value: 1 }]
  - name: a machine that they rely on is off
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x7 }
      - { series: 'lanstore_always_writable{job="lanstore"}', values: 1+0x7 }
      - { series: 'lanstore_node_up{job="lanstore",node="pc-1"}', values: 0+0x7 }
      - { series: 'lanstore_node_always_on{job="lanstore",node="pc-1"}', values: 1+0x7 }
      - { series: 'lanstore_node_up{job="lanstore",node="pc-2"}', values: 1+0x7 }
      - { series: 'lanstore_node_always_on{job="lanstore",node="pc-2"}', values: 1+0x7 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 14m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples: [{ labels: '{alertname="LanStoreAlwaysOnNodeDown"}', value: 1 }]
  - name: a night with no quorum raises nothing until the lab opens
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x48 }
      - { series: 'lanstore_lab_open{job="lanstore"}', values: 0+0x23 1+0x24 }
      - { series: 'lanstore_files{job="lanstore",state="unreadable"}', values: 40+0x48 }
      - { series: 'lanstore_packs{job="lanstore",state="unavailable"}', values: 3+0x48 }
      - { series: 'lanstore_has_leader{job="lanstore"}', values: 0+0x48 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 115m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 130m
        exp_samples:
          - { labels: '{alertname="LanStoreDataUnreadable"}', value: 1 }
          - { labels: '{alertname="LanStoreNoQuorum"}', value: 1 }
  - name: nor does a night with a leader and few machines
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x48 }
      - { series: 'lanstore_lab_open{job="lanstore"}', values: 0+0x23 1+0x24 }
      - { series: 'lanstore_has_leader{job="lanstore"}', values: 1+0x48 }
      - { series: 'lanstore_writable{job="lanstore"}', values: 0+0x48 }
      - { series: 'lanstore_tolerated_failures{job="lanstore"}', values: 0+0x48 }
      - { series: 'lanstore_stranded_packs{job="lanstore"}', values: 4+0x48 }
      - { series: 'lanstore_repair_left_bytes{job="lanstore"}', values: 9000+0x48 }
      - { series: 'lanstore_repair_bytes_per_second{job="lanstore"}', values: 0+0x48 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 115m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 190m
        exp_samples:
          - { labels: '{alertname="LanStoreWritesRefused"}', value: 1 }
          - { labels: '{alertname="LanStoreNoRedundancy"}', value: 1 }
          - { labels: '{alertname="LanStoreRepairStalled"}', value: 1 }
          - { labels: '{alertname="LanStoreDrainStuck"}', value: 1 }
  - name: lost data and the folders with the policy always do not wait for the morning
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x7 }
      - { series: 'lanstore_lab_open{job="lanstore"}', values: 0+0x7 }
      - { series: 'lanstore_lost_packs{job="lanstore"}', values: 1+0x7 }
      - { series: 'lanstore_always_tolerated_failures{job="lanstore"}', values: -1+0x7 }
      - { series: 'lanstore_always_writable{job="lanstore"}', values: 0+0x7 }
      - { series: 'lanstore_node_up{job="lanstore",node="pc-1"}', values: 0+0x7 }
      - { series: 'lanstore_node_always_on{job="lanstore",node="pc-1"}', values: 1+0x7 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="LanStoreDataLost"}', value: 1 }
          - { labels: '{alertname="LanStoreAlwaysUnreadable"}', value: 1 }
          - { labels: '{alertname="LanStoreAlwaysWritesRefused"}', value: 1 }
          - { labels: '{alertname="LanStoreAlwaysOnNodeDown"}', value: 1 }
  - name: a weekend is not a day of being degraded, but a working day and its night are
    interval: 5m
    input_series:
      - { series: 'lanstore_verdict{job="lanstore",level="safe"}', values: 0+0x1100 }
      - {
          series: 'lanstore_lab_open{job="lanstore"}',
          values: 1+0x11 0+0x743 1+0x119 0+0x167 1+0x56,
        }
      - { series: 'lanstore_packs{job="lanstore",state="degraded"}', values: 5+0x1100 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 25h, exp_samples: [] }
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 64h, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 88h
        exp_samples:
          - { labels: '{alertname="LanStoreDegraded"}', value: 1 }
