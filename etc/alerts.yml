# Alert rules for Prometheus. They expect the scrape job to be named "basalt".
# Of a grid, scrape every node. Only the head reports on the pool, so that an alert fires once.
groups:
  - name: basalt
    rules:
      - alert: BasaltDown
        expr: up{job="basalt"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Basalt on {{ $labels.instance }} doesn't answer. See `journalctl -u basalt`."

      - alert: BasaltReadOnly
        expr: basalt_pool_health{health="read-only"} == 1
        labels: {severity: critical}
        annotations:
          summary: "The pool on {{ $labels.instance }} refuses writes. `basalt status` says why."

      - alert: BasaltDegraded
        expr: basalt_pool_health{health="degraded"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The pool on {{ $labels.instance }} lacks some of its redundancy, is full, or has a slow drive or damage. `basalt status` says what to do."

      - alert: BasaltNoRedundancy
        expr: >
          count by (job, instance) (basalt_drive_up == 0 unless basalt_drive_node_away == 1)
          >= on (job, instance) basalt_pool_parity
        labels: {severity: critical}
        annotations:
          summary: "As many drives are down on {{ $labels.instance }} as its parity covers. Replace them now."

      - alert: BasaltDataLost
        expr: basalt_scrub_lost > 0
        labels: {severity: critical}
        annotations:
          summary: "The last scrub on {{ $labels.instance }} found data beyond repair. `basalt status --json` names the objects."

      - alert: BasaltDataDamaged
        expr: basalt_damaged_items > 0
        labels: {severity: critical}
        annotations:
          summary: "A record is damaged, or a cloud pool has lost a copy, on {{ $labels.instance }}. `basalt status` names it."

      - alert: BasaltDamageUnrepaired
        expr: basalt_scrub_unrepaired > 0
        labels: {severity: warning}
        annotations:
          summary: "The last scrub on {{ $labels.instance }} could not repair all the damage that it found. `basalt status` says what to do."

      - alert: BasaltDriveDown
        expr: basalt_drive_up == 0 unless basalt_drive_node_away == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Drive {{ $labels.path }} on {{ $labels.instance }} is down. Reconnect it, or run `basalt drive replace`."

      - alert: BasaltDriveFailing
        expr: basalt_drive_failing == 1 or basalt_drive_wear_ratio > 0.95
        labels: {severity: warning}
        annotations:
          summary: "Drive {{ $labels.path }} on {{ $labels.instance }} is near its end. Run `basalt drive replace`."

      - alert: BasaltDriveSlow
        expr: basalt_drive_slow == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Drive {{ $labels.path }} on {{ $labels.instance }} is far slower than its peers. Check its cable, or run `basalt drive replace`."

      - alert: BasaltDriveWarning
        expr: basalt_drive_warning == 1
        labels: {severity: warning}
        annotations:
          summary: "Drive {{ $labels.path }} on {{ $labels.instance }} is too hot, or gives another warning. `basalt drive list` says which."

      - alert: BasaltPoolShrunk
        expr: basalt_pool_shrunk == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The pool on {{ $labels.instance }} has fewer drives than it should. Run `basalt drive add`."

      - alert: BasaltSpareUnfit
        expr: basalt_spares_unfit > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A spare on {{ $labels.instance }} won't be used. `basalt status` says why."

      - alert: BasaltDriveErrors
        expr: increase(basalt_drive_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Drive {{ $labels.path }} on {{ $labels.instance }} has failed requests or returned wrong bytes. Run `basalt scrub`."

      - alert: BasaltPoolFilling
        # The second term is for daemons of earlier releases, which lack the ratio.
        expr: (basalt_pool_full_ratio or basalt_pool_used_bytes / (basalt_pool_used_bytes + basalt_pool_free_bytes)) > 0.85
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The pool on {{ $labels.instance }} is over 85% full. Delete objects, or run `basalt drive add`."

      - alert: BasaltPoolFull
        expr: basalt_pool_full == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The pool on {{ $labels.instance }} is full, and refuses writes. Delete objects, or run `basalt drive add`."

      - alert: BasaltClassFilling
        expr: basalt_class_full_ratio{class!="standard"} > 0.85
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The class {{ $labels.class }} on {{ $labels.instance }} is over 85% full. Delete objects, or run `basalt drive add --class`."

      - alert: BasaltImageHostFilling
        expr: min by (job, instance) (basalt_drive_host_free_bytes) < 2^30
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A file system with image files on {{ $labels.instance }} has under 1 GiB left. Writes stop when it is full."

      - alert: BasaltTenantQuota
        expr: basalt_tenant_quota_used_bytes / basalt_tenant_quota_bytes > 0.85
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The tenant {{ $labels.tenant }} on {{ $labels.instance }} has used over 85% of its quota. Delete objects, or raise tenant.quota."

      - alert: BasaltBucketQuota
        expr: basalt_bucket_quota_used_bytes / basalt_bucket_quota_bytes > 0.85
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The bucket {{ $labels.bucket }} on {{ $labels.instance }} has used over 85% of its quota. Delete objects, or raise tenant.bucket_quotas."

      - alert: BasaltStateDirectoryFilling
        expr: basalt_state_dir_free_bytes < 2^30
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The state directory on {{ $labels.instance }} has under 1 GiB left. Writes stop when it is full."

      - alert: BasaltScrubOverdue
        expr: time() - basalt_scrub_finished_timestamp_seconds > 45 * 86400
        labels: {severity: warning}
        annotations:
          summary: "No scrub has finished on {{ $labels.instance }} for 45 days. Run `basalt scrub`."

      - alert: BasaltMountDown
        expr: basalt_mount_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.path }} on {{ $labels.instance }} is not mounted. `basalt status` says why."

      - alert: BasaltServerErrors
        expr: >
          sum by (job, instance) (rate(basalt_s3_requests_total{status=~"5..", status!="501"}[5m]))
          / sum by (job, instance) (rate(basalt_s3_requests_total[5m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of S3 requests to {{ $labels.instance }} fail on the server's side."

      - alert: BasaltEndpointFailing
        expr: basalt_outbox_failing == 1 and basalt_outbox_backlog > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Deliveries from {{ $labels.instance }} to {{ $labels.urn }} fail. `basalt status` has the last error."

      - alert: BasaltEndpointBehind
        expr: basalt_outbox_backlog >= 1000 and basalt_outbox_failing == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Deliveries from {{ $labels.instance }} to {{ $labels.urn }} are far behind. Check the target and the network."

      - alert: BasaltAuditLosingLines
        expr: basalt_audit_failing == 1 or increase(basalt_audit_lost_lines_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The audit log on {{ $labels.instance }} can't be written. Check the file system of audit.dir."

      - alert: BasaltMachineAlarm
        expr: basalt_machine_alarm == 1
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.sensor }} of {{ $labels.instance }} is not normal, and background jobs are paused."

  - name: basalt-grid
    rules:
      - alert: BasaltGridHasNoHead
        expr: max by (job, grid) (basalt_grid_has_head) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The grid {{ $labels.grid }} has no head, and serves nothing. `basalt status` on any node says why."

      - alert: BasaltNodeCutOff
        expr: basalt_grid_has_head == 0 and on (job, grid) basalt_grid_has_head == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} can't reach its grid's head, and answers 503. Check the network between the nodes."

      - alert: BasaltNodeAway
        expr: min by (job, grid, node) (basalt_grid_node_up) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The node {{ $labels.node }} is away. Start it, or mend its network. Its drives rejoin with it."

      - alert: BasaltGridHasNoMargin
        expr: max by (job, grid) (basalt_grid_can_lose_drives) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The grid {{ $labels.grid }} can lose neither a node nor a drive. `basalt status` says what to bring back."

      - alert: BasaltNodeProblem
        expr: max by (job, grid, node) (basalt_grid_node_problems) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The node {{ $labels.node }} has a wrong clock, no master key, or another problem. `basalt node list` names it."

      - alert: BasaltStandbyBehind
        expr: >
          (min by (job, grid, node) (basalt_grid_standby_following) == 0 or max by (job, grid, node) (basalt_grid_standby_lag_records) > 10000)
          unless on (job, grid, node) basalt_grid_node_up == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The index of the standby {{ $labels.node }} doesn't keep up, so a failover would be slow. Check its state directory's disk."

      - alert: BasaltEtcdVoterDown
        expr: >
          max by (job, grid) (basalt_grid_etcd_voters_unreachable) > 0
          unless on (job, grid) basalt_grid_node_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A member of etcd doesn't answer the grid {{ $labels.grid }}, although all nodes do. `basalt status` names it."

      - alert: BasaltConfigurationDiffers
        expr: max by (job, grid, node) (basalt_grid_node_config_differs) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The file of the node {{ $labels.node }} differs from the grid's configuration. `basalt status` says what to do."
