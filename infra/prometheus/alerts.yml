# Every gateway reports the whole cluster's queue and workers, so those take max() and not sum().
groups:
  - name: espalier
    rules:
      - alert: EspalierGatewayDown
        expr: absent(up{job="espalier-gateway"} == 1)
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "No gateway can be scraped. Check it, and Prometheus's key." }

      - alert: EspalierServerUnreachable
        expr: min by (server) (espalier_dependency_up) == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "A gateway cannot reach {{ $labels.server }}. Jobs wait for it." }

      - alert: EspalierNoWorkers
        expr: max(espalier_queue_depth) > 0 and sum(max by (state) (espalier_workers)) == 0
        for: 10m
        labels: { severity: critical }
        annotations: { summary: "Jobs wait, and no worker runs." }

      - alert: EspalierLongWait
        expr: max(espalier_queue_longest_wait_seconds) > 3600
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "A job has waited for an hour. `espalier jobs` says why." }

      - alert: EspalierJobsFailing
        expr: sum by (cause) (increase(espalier_step_failures_total{final="true", cause!="input"}[15m])) > 0
        labels: { severity: warning }
        annotations:
          { summary: "A job has failed through no fault of its input: {{ $labels.cause }}." }

      - alert: EspalierRequestsFailing
        expr: >-
          sum(rate(espalier_http_request_seconds_count{status=~"5..", route!="/readyz"}[5m]))
          / sum(rate(espalier_http_request_seconds_count[5m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Over 5% of requests fail. See the gateways' logs." }

      - alert: EspalierWorkerOverBudget
        expr: >-
          espalier_device_memory_bytes{state="used"}
          > ignoring (state) espalier_device_memory_bytes{state="budget"}
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} uses more memory than its budget." }
