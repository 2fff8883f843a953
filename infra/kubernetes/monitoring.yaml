apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: { name: gateway }
spec:
  jobLabel: app
  selector:
    matchLabels: { app: espalier-gateway }
  podMetricsEndpoints:
    - port: http
      authorization: { credentials: { name: keys, key: metrics } }
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: { name: worker }
spec:
  jobLabel: app
  selector:
    matchLabels: { app: espalier-worker }
  podMetricsEndpoints: [{ port: http }]
