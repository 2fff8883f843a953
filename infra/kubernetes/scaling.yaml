apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: { name: worker }
spec:
  scaleTargetRef: { name: worker }
  minReplicaCount: 0
  maxReplicaCount: 16
  cooldownPeriod: 600
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # Kubernetes may stop a busy pod and keep an idle one, which costs a handover.
        scaleDown: { stabilizationWindowSeconds: 600 }
  triggers:
    - type: prometheus
      metadata:
        # `monitoring` is the namespace that Prometheus runs in.
        serverAddress: http://prometheus-operated.monitoring:9090
        # A worker for each job. The depth alone would fall to zero while workers are busy.
        query: max(espalier_queue_depth) + max(espalier_jobs_running)
        threshold: "1"
        # Losing the metrics must not stop every worker.
        ignoreNullValues: "false"
