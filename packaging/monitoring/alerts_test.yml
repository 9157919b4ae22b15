# promtool test rules alerts_test.yml
# A check without exp_alerts expects silence.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a gateway that stays down, not a restart or another job
    interval: 1m
    input_series:
      - series: 'up{job="bucketgate", instance="a"}'
        values: 0x10
      - series: 'up{job="bucketgate", instance="b"}'
        values: 1 1 1 1 0 0 1
      - series: 'up{job="node", instance="c"}'
        values: 0x10
    alert_rule_test:
      - {alertname: BucketgateDown, eval_time: 1m}
      - alertname: BucketgateDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: bucketgate, instance: a, severity: critical}
            exp_annotations: {summary: "a does not answer on its admin port."}

  - name: a backend that is down, until it is back
    interval: 1m
    input_series:
      - series: 'bucketgate_backend_up{job="bucketgate", backend="nas", instance="a"}'
        values: 1 0 0 0 1
    alert_rule_test:
      - {alertname: BucketgateBackendDown, eval_time: 1m}
      - {alertname: BucketgateBackendDown, eval_time: 4m}
      - alertname: BucketgateBackendDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: bucketgate, instance: a, severity: critical, backend: nas}
            exp_annotations: {summary: "Backend nas is down; /readyz has the cause."}

  - name: a stale catalog, long before requests are refused
    interval: 1m
    input_series:
      - series: 'bucketgate_catalog_age_seconds{job="bucketgate", instance="a"}'
        values: 0+60x10
      - series: 'bucketgate_catalog_age_seconds{job="bucketgate", instance="b"}'
        values: 1x10
    alert_rule_test:
      - {alertname: BucketgateCatalogStale, eval_time: 1m}
      - alertname: BucketgateCatalogStale
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: bucketgate, instance: a, severity: critical}
            exp_annotations: {summary: "The catalog cannot be read, so changes to keys and policies do not arrive."}

  - name: server errors, not refusals or the odd failure when idle
    interval: 1m
    input_series:
      - series: 'bucketgate_requests_total{job="bucketgate", status="200", instance="a"}'
        values: 0+450x15
      - series: 'bucketgate_requests_total{job="bucketgate", status="503", instance="a"}'
        values: 0+150x15
      - series: 'bucketgate_requests_total{job="bucketgate", status="403", instance="b"}'
        values: 0+600x15
      - series: 'bucketgate_requests_total{job="bucketgate", status="501", instance="b"}'
        values: 0+600x15
      - series: 'bucketgate_requests_total{job="bucketgate", status="500", instance="c"}'
        values: 0+1x15
    alert_rule_test:
      - {alertname: BucketgateErrors, eval_time: 4m}
      - alertname: BucketgateErrors
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: bucketgate, instance: a, severity: critical}
            exp_annotations: {summary: "25% of requests fail; the log has each cause."}

  - name: the very first write that finds the disk full
    interval: 1m
    input_series:
      - series: 'bucketgate_requests_total{job="bucketgate", status="507", instance="a"}'
        values: _x5 1x30
    alert_rule_test:
      - {alertname: BucketgateStorageFull, eval_time: 4m}
      - {alertname: BucketgateStorageFull, eval_time: 20m}
      - alertname: BucketgateStorageFull
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: bucketgate, instance: a, severity: critical}
            exp_annotations: {summary: "Writes are refused for lack of space."}

  - name: a disk that is full again
    interval: 1m
    input_series:
      - series: 'bucketgate_requests_total{job="bucketgate", status="507", instance="a"}'
        values: 1x20 2x20
    alert_rule_test:
      - {alertname: BucketgateStorageFull, eval_time: 15m}
      - {alertname: BucketgateStorageFull, eval_time: 35m}
      - alertname: BucketgateStorageFull
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: bucketgate, instance: a, severity: critical}
            exp_annotations: {summary: "Writes are refused for lack of space."}

  - name: lasting overload, not a burst
    interval: 1m
    input_series:
      - series: 'bucketgate_shed_total{job="bucketgate", limit="buffers", instance="a"}'
        values: 0+10x10
      - series: 'bucketgate_shed_total{job="bucketgate", limit="requests", instance="b"}'
        values: 0 0 0 0 0 0 900x4
    alert_rule_test:
      - {alertname: BucketgateShedding, eval_time: 3m}
      - alertname: BucketgateShedding
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: bucketgate, instance: a, severity: warning, limit: buffers}
            exp_annotations: {summary: "Clients are turned away at limits.buffers."}

  - name: a slow backend, not a quick one
    interval: 1m
    input_series:
      - series: 'bucketgate_backend_duration_seconds_bucket{job="bucketgate", backend="nas", le="5", instance="a"}'
        values: 0+50x20
      - series: 'bucketgate_backend_duration_seconds_bucket{job="bucketgate", backend="nas", le="30", instance="a"}'
        values: 0+100x20
      - series: 'bucketgate_backend_duration_seconds_bucket{job="bucketgate", backend="nas", le="+Inf", instance="a"}'
        values: 0+100x20
      - series: 'bucketgate_backend_duration_seconds_bucket{job="bucketgate", backend="ssd", le="5", instance="a"}'
        values: 0+99x20
      - series: 'bucketgate_backend_duration_seconds_bucket{job="bucketgate", backend="ssd", le="30", instance="a"}'
        values: 0+100x20
      - series: 'bucketgate_backend_duration_seconds_bucket{job="bucketgate", backend="ssd", le="+Inf", instance="a"}'
        values: 0+100x20
    alert_rule_test:
      - {alertname: BucketgateBackendSlow, eval_time: 5m}
      - alertname: BucketgateBackendSlow
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: bucketgate, instance: a, severity: warning, backend: nas}
            exp_annotations: {summary: "A tenth of the calls to backend nas take over 5 s."}

  - name: few descriptors left, in a gateway only
    interval: 1m
    input_series:
      - series: 'process_open_fds{job="bucketgate", instance="a"}'
        values: 950x10
      - series: 'process_max_fds{job="bucketgate", instance="a"}'
        values: 1000x10
      - series: 'process_open_fds{job="node", instance="b"}'
        values: 950x10
      - series: 'process_max_fds{job="node", instance="b"}'
        values: 1000x10
    alert_rule_test:
      - {alertname: BucketgateDescriptorsLow, eval_time: 2m}
      - alertname: BucketgateDescriptorsLow
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: bucketgate, instance: a, severity: warning}
            exp_annotations: {summary: "95% of the open-file limit is in use."}

  - name: a certificate near its end, not a gateway without one
    interval: 1m
    input_series:
      - series: 'bucketgate_certificate_expiry_timestamp_seconds{job="bucketgate", instance="a"}'
        values: 1209900x10
      - series: 'bucketgate_certificate_expiry_timestamp_seconds{job="bucketgate", instance="b"}'
        values: 0x10
    alert_rule_test:
      - {alertname: BucketgateCertificateExpiring, eval_time: 4m}
      - alertname: BucketgateCertificateExpiring
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: bucketgate, instance: a, severity: warning}
            exp_annotations: {summary: "A TLS certificate has less than 14 days left."}

  - name: a failed reload, not a good one
    interval: 1m
    input_series:
      - series: 'bucketgate_reloads_total{job="bucketgate", result="failed", instance="a"}'
        values: 0 0 1x70
      - series: 'bucketgate_reloads_total{job="bucketgate", result="ok", instance="b"}'
        values: 0 0 1x70
    alert_rule_test:
      - {alertname: BucketgateReloadFailed, eval_time: 1m}
      - {alertname: BucketgateReloadFailed, eval_time: 65m}
      - alertname: BucketgateReloadFailed
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: bucketgate, instance: a, severity: warning, result: failed}
            exp_annotations: {summary: "A reload failed within the hour; run `bucketgate check` before any restart."}

  - name: a fleet without a leader, not a gateway that does not lead
    interval: 1m
    input_series:
      - series: 'bucketgate_leader{job="bucketgate", instance="a"}'
        values: 1x15 0x15
      - series: 'bucketgate_leader{job="bucketgate", instance="b"}'
        values: 0x31
    alert_rule_test:
      - {alertname: BucketgateNoLeader, eval_time: 15m}
      - {alertname: BucketgateNoLeader, eval_time: 20m}
      - alertname: BucketgateNoLeader
        eval_time: 28m
        exp_alerts:
          - exp_labels: {job: bucketgate, severity: warning}
            exp_annotations: {summary: "No gateway holds the jobs' lease, so lifecycle rules do not run."}

  - name: a queue that has never moved, not a busy one
    interval: 1m
    input_series:
      - series: 'bucketgate_event_queue_bytes{job="bucketgate", target="hook", instance="a"}'
        values: 500x15
      - series: 'bucketgate_event_queue_bytes{job="bucketgate", target="nats", instance="a"}'
        values: 500x15
      - series: 'bucketgate_events_total{job="bucketgate", target="nats", result="delivered", instance="a"}'
        values: 0+9x15
    alert_rule_test:
      - {alertname: BucketgateEventsStuck, eval_time: 5m}
      - alertname: BucketgateEventsStuck
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: bucketgate, instance: a, severity: warning, target: hook}
            exp_annotations: {summary: "Events for hook are not delivered; a full queue refuses writes."}

  - name: lost log lines
    interval: 1m
    input_series:
      - series: 'bucketgate_log_lines_dropped_total{job="bucketgate", instance="a"}'
        values: 0 0 7x30
    alert_rule_test:
      - {alertname: BucketgateLogLinesDropped, eval_time: 1m}
      - {alertname: BucketgateLogLinesDropped, eval_time: 20m}
      - alertname: BucketgateLogLinesDropped
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: bucketgate, instance: a, severity: warning}
            exp_annotations: {summary: "Lines of the log or of access logs were lost."}
