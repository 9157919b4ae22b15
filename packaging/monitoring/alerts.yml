# Prometheus alert rules. They expect each fleet's admin ports under one job, whose name starts with "bucketgate".
groups:
  - name: bucketgate
    rules:
      - alert: BucketgateDown
        expr: up{job=~"bucketgate.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer on its admin port."

      - alert: BucketgateBackendDown
        expr: bucketgate_backend_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Backend {{ $labels.backend }} is down; /readyz has the cause."

      # Well inside database.max_stale, 10m by default, after which every request is refused.
      - alert: BucketgateCatalogStale
        expr: bucketgate_catalog_age_seconds > 60
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The catalog cannot be read, so changes to keys and policies do not arrive."

      # 501 is the answer to a client that asks for what is not built. The floor keeps an idle gateway quiet.
      - alert: BucketgateErrors
        expr: |
          (sum by (job, instance) (rate(bucketgate_requests_total{status=~"5..", status!="501"}[5m])) > 0.05)
            / sum by (job, instance) (rate(bucketgate_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests fail; the log has each cause."

      # The second half sees the first 507, which makes a new series and so has no increase.
      - alert: BucketgateStorageFull
        expr: |
          sum by (job, instance) (
            increase(bucketgate_requests_total{status="507"}[10m]) > 0
            or bucketgate_requests_total{status="507"} unless bucketgate_requests_total{status="507"} offset 10m
          )
        labels: {severity: critical}
        annotations:
          summary: "Writes are refused for lack of space."

      - alert: BucketgateShedding
        expr: rate(bucketgate_shed_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Clients are turned away at limits.{{ $labels.limit }}."

      - alert: BucketgateBackendSlow
        expr: |
          histogram_quantile(0.9,
            sum by (job, instance, backend, le) (rate(bucketgate_backend_duration_seconds_bucket[5m]))) > 5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A tenth of the calls to backend {{ $labels.backend }} take over 5 s."

      - alert: BucketgateDescriptorsLow
        expr: process_open_fds{job=~"bucketgate.*"} / process_max_fds > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the open-file limit is in use."

      - alert: BucketgateCertificateExpiring
        expr: (bucketgate_certificate_expiry_timestamp_seconds > 0) - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "A TLS certificate has less than 14 days left."

      - alert: BucketgateReloadFailed
        expr: increase(bucketgate_reloads_total{result="failed"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A reload failed within the hour; run `bucketgate check` before any restart."

      - alert: BucketgateNoLeader
        expr: sum by (job) (bucketgate_leader) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "No gateway holds the jobs' lease, so lifecycle rules do not run."

      - alert: BucketgateEventsStuck
        expr: |
          bucketgate_event_queue_bytes > 0
            unless on (job, instance, target) rate(bucketgate_events_total{result="delivered"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Events for {{ $labels.target }} are not delivered; a full queue refuses writes."

      - alert: BucketgateLogLinesDropped
        expr: increase(bucketgate_log_lines_dropped_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Lines of the log or of access logs were lost."
