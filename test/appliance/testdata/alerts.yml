rule_files: [../../../etc/alerts.yml]
tests:
  - name: two drives fail after ten minutes, on a pool that is 90% full
    interval: 1m
    input_series:
      - {series: 'up{job="basalt",instance="a"}', values: 1x30}
      - {series: 'basalt_pool_parity{job="basalt",instance="a"}', values: 2x30}
      - {series: 'basalt_pool_health{job="basalt",instance="a",health="degraded"}', values: 0x9 1x20}
      - {series: 'basalt_drive_up{job="basalt",instance="a",path="/dev/sda"}', values: 1x9 0x20}
      - {series: 'basalt_drive_up{job="basalt",instance="a",path="/dev/sdb"}', values: 1x19 0x10}
      - {series: 'basalt_pool_used_bytes{job="basalt",instance="a"}', values: 90x30}
      - {series: 'basalt_pool_free_bytes{job="basalt",instance="a"}', values: 10x30}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 18m
        exp_samples:
          - {labels: '{alertname="BasaltDegraded"}', value: 1}
          - {labels: '{alertname="BasaltDriveDown"}', value: 1}
          - {labels: '{alertname="BasaltPoolFilling"}', value: 1}
      - expr: count by (alertname) (ALERTS{alertstate="firing",severity="critical"})
        eval_time: 25m
        exp_samples:
          - {labels: '{alertname="BasaltNoRedundancy"}', value: 1}
  - name: after ten minutes much goes wrong that takes no drive down
    interval: 1m
    input_series:
      - {series: 'basalt_pool_used_bytes{job="basalt",instance="a"}', values: 0x9 19x50}
      - {series: 'basalt_pool_free_bytes{job="basalt",instance="a"}', values: 100x9 81x50}
      - {series: 'basalt_pool_full_ratio{job="basalt",instance="a"}', values: 0x9 1x50}
      - {series: 'basalt_pool_full{job="basalt",instance="a"}', values: 0x9 1x50}
      - {series: 'basalt_pool_shrunk{job="basalt",instance="a"}', values: 0x9 1x50}
      - {series: 'basalt_damaged_items{job="basalt",instance="a"}', values: 0x9 1x50}
      - {series: 'basalt_spares_unfit{job="basalt",instance="a"}', values: 0x9 1x50}
      - {series: 'basalt_scrub_unrepaired{job="basalt",instance="a"}', values: 0x9 1x50}
      - {series: 'basalt_class_full_ratio{job="basalt",instance="a",class="fast"}', values: 0x9 0.9x50}
      - {series: 'basalt_drive_slow{job="basalt",instance="a",path="/dev/sda"}', values: 0x9 1x50}
      - {series: 'basalt_drive_warning{job="basalt",instance="a",path="/dev/sda"}', values: 0x9 1x50}
      - {series: 'basalt_tenant_quota_used_bytes{job="basalt",instance="a",tenant="t"}', values: 0x9 90x50}
      - {series: 'basalt_bucket_quota_used_bytes{job="basalt",instance="a",tenant="t",bucket="b"}', values: 0x9 100x50}
      - {series: 'basalt_outbox_backlog{job="basalt",instance="a",urn="u"}', values: 0x9 5000x50}
      - {series: 'basalt_tenant_quota_bytes{job="basalt",instance="a",tenant="t"}', values: 100x60}
      - {series: 'basalt_bucket_quota_bytes{job="basalt",instance="a",tenant="t",bucket="b"}', values: 100x60}
      - {series: 'basalt_outbox_failing{job="basalt",instance="a",urn="u"}', values: 0x60}
      - {series: 'basalt_drive_host_free_bytes{job="basalt",instance="a",path="/d.img"}', values: 9000000000x9 1000x50}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 45m
        exp_samples:
          - {labels: '{alertname="BasaltBucketQuota"}', value: 1}
          - {labels: '{alertname="BasaltClassFilling"}', value: 1}
          - {labels: '{alertname="BasaltDamageUnrepaired"}', value: 1}
          - {labels: '{alertname="BasaltDataDamaged"}', value: 1}
          - {labels: '{alertname="BasaltDriveSlow"}', value: 1}
          - {labels: '{alertname="BasaltDriveWarning"}', value: 1}
          - {labels: '{alertname="BasaltEndpointBehind"}', value: 1}
          - {labels: '{alertname="BasaltImageHostFilling"}', value: 1}
          - {labels: '{alertname="BasaltPoolFilling"}', value: 1}
          - {labels: '{alertname="BasaltPoolFull"}', value: 1}
          - {labels: '{alertname="BasaltPoolShrunk"}', value: 1}
          - {labels: '{alertname="BasaltSpareUnfit"}', value: 1}
          - {labels: '{alertname="BasaltTenantQuota"}', value: 1}
  - name: the head of a grid is cut off after ten minutes, and the grid has no head after thirty
    interval: 1m
    input_series:
      - {series: 'basalt_grid_has_head{job="basalt",instance="a",grid="g"}', values: 1x9 0x30}
      - {series: 'basalt_grid_has_head{job="basalt",instance="b",grid="g"}', values: 1x29 0x10}
      - {series: 'basalt_grid_has_head{job="basalt",instance="c",grid="g"}', values: 1x29 0x10}
      - {series: 'basalt_grid_has_head{job="basalt",instance="x",grid="other"}', values: 1x40}
      - {series: 'basalt_grid_node_up{job="basalt",instance="a",grid="g",node="a"}', values: 1x9 stale}
      - {series: 'basalt_grid_node_up{job="basalt",instance="b",grid="g",node="a"}', values: _x10 0x19 stale}
      - {series: 'basalt_grid_can_lose_drives{job="basalt",instance="b",grid="g"}', values: _x10 0x19 stale}
      - {series: 'basalt_grid_etcd_voters_unreachable{job="basalt",instance="b",grid="g"}', values: _x10 1x19 stale}
      - {series: 'basalt_grid_standby_following{job="basalt",instance="b",grid="g",node="a"}', values: _x10 0x19 stale}
      - {series: 'basalt_pool_parity{job="basalt",instance="b"}', values: _x10 2x19 stale}
      - {series: 'basalt_drive_up{job="basalt",instance="b",path="a:/dev/sda"}', values: _x10 0x19 stale}
      - {series: 'basalt_drive_up{job="basalt",instance="b",path="a:/dev/sdb"}', values: _x10 0x19 stale}
      - {series: 'basalt_drive_node_away{job="basalt",instance="b",path="a:/dev/sda"}', values: _x10 1x19 stale}
      - {series: 'basalt_drive_node_away{job="basalt",instance="b",path="a:/dev/sdb"}', values: _x10 1x19 stale}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS)
        eval_time: 8m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 28m
        exp_samples:
          - {labels: '{alertname="BasaltNodeCutOff"}', value: 1}
          - {labels: '{alertname="BasaltNodeAway"}', value: 1}
          - {labels: '{alertname="BasaltGridHasNoMargin"}', value: 1}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 33m
        exp_samples:
          - {labels: '{alertname="BasaltGridHasNoHead"}', value: 1}
  - name: a grid has all its nodes but several faults, and changes its head after forty minutes
    interval: 1m
    input_series:
      - {series: 'basalt_grid_node_config_differs{job="basalt",instance="a",grid="g",node="c"}', values: 1x39 stale}
      - {series: 'basalt_grid_node_config_differs{job="basalt",instance="b",grid="g",node="c"}', values: _x40 1x30}
      - {series: 'basalt_grid_node_up{job="basalt",instance="b",grid="g",node="c"}', values: _x40 1x30}
      - {series: 'basalt_grid_node_problems{job="basalt",instance="b",grid="g",node="c"}', values: _x40 1x30}
      - {series: 'basalt_grid_etcd_voters_unreachable{job="basalt",instance="b",grid="g"}', values: _x40 1x30}
      - {series: 'basalt_grid_standby_following{job="basalt",instance="b",grid="g",node="a"}', values: _x40 0x30}
      - {series: 'basalt_grid_standby_lag_records{job="basalt",instance="b",grid="g",node="c"}', values: _x40 20000x30}
      - {series: 'basalt_drive_up{job="basalt",instance="b",path="c:/dev/sda"}', values: _x40 0x30}
      - {series: 'basalt_drive_node_away{job="basalt",instance="b",path="c:/dev/sda"}', values: _x40 0x30}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 65m
        exp_samples:
          - {labels: '{alertname="BasaltConfigurationDiffers"}', value: 1}
          - {labels: '{alertname="BasaltNodeProblem"}', value: 1}
          - {labels: '{alertname="BasaltEtcdVoterDown"}', value: 1}
          - {labels: '{alertname="BasaltStandbyBehind"}', value: 2}
          - {labels: '{alertname="BasaltDriveDown"}', value: 1}
