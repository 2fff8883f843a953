# Needs KEDA, the Prometheus operator, and the secrets that docs/operations.md lists.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: espalier
resources: [account.yaml, gateway.yaml, workers.yaml, scaling.yaml, monitoring.yaml]
# Put the names that you pushed the images under.
images:
  - { name: espalier-gateway, newTag: 0.1.0 }
  - { name: espalier-worker-gpu, newTag: 0.1.0 }
