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
