groups:
  - name: edgetune
    rules:
      - alert: EdgetuneLoopNeedsAttention
        expr: edgetune_loops_needing_attention > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} loops on {{ $labels.instance }} may not be as they were found"
          description: The console says what to check in the PLC. Then acknowledge the job.

      - alert: EdgetuneDown
        expr: up{job=~"edgetune.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer, or refuses Prometheus's token"

      - alert: EdgetuneRestarting
        expr: changes(process_start_time_seconds{job=~"edgetune.*"}[30m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has started {{ $value }} times in half an hour"

      - alert: EdgetuneCannotStore
        expr: edgetune_store_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The database on {{ $labels.instance }} refuses writes; is the disk full?"

      - alert: EdgetuneDataLost
        expr: edgetune_store_faults > 0
        labels: {severity: critical}
        annotations:
          summary: "The database on {{ $labels.instance }} may have lost data: {{ $labels.kind }}"
          description: Read the log, and check each loop that was being tested or retuned.

      - alert: EdgetuneLinkDown
        expr: edgetune_link_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the PLC {{ $labels.plc }}"

      - alert: EdgetuneLinkSlow
        expr: histogram_quantile(0.99, rate(edgetune_link_round_trip_seconds_bucket[10m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.plc }} takes {{ $value | humanizeDuration }} to answer"

      - alert: EdgetuneSamplingLate
        expr: histogram_quantile(0.99, rate(edgetune_sample_lateness_seconds_bucket[5m])) > 0.02
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Samples of {{ $labels.plc }} are {{ $value | humanizeDuration }} late"

      - alert: EdgetuneTestsAborting
        expr: increase(edgetune_jobs_total{outcome="aborted"}[1h]) > 5
        labels: {severity: info}
        annotations:
          summary: "More than five jobs were aborted on {{ $labels.instance }} within an hour"

      - alert: EdgetuneWebhookFailing
        expr: increase(edgetune_webhook_notices_total{outcome!="sent"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Notices from {{ $labels.instance }} are not being delivered"
