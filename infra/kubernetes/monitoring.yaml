# kube-prometheus-stack takes only the monitors whose `release` is the name of its Helm release.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: gateway
  labels: { release: kube-prometheus-stack }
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
metadata:
  name: worker
  labels: { release: kube-prometheus-stack }
spec:
  jobLabel: app
  selector:
    matchLabels: { app: espalier-worker }
  podMetricsEndpoints: [{ port: http }]
