# One GPU, one worker and one sidecar to a pod. For CPUs, take the `worker` image, and no GPU.
apiVersion: apps/v1
kind: Deployment
metadata: { name: worker }
spec:
  strategy: { type: Recreate }
  selector:
    matchLabels: { app: espalier-worker }
  template:
    metadata:
      labels: { app: espalier-worker }
    spec:
      serviceAccountName: espalier
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        { runAsNonRoot: true, fsGroup: 1000, seccompProfile: { type: RuntimeDefault } }
      # Longer than ESPALIER_STOP_SECONDS, in which it saves its state and hands its job over.
      terminationGracePeriodSeconds: 120
      tolerations: [{ key: nvidia.com/gpu, operator: Exists, effect: NoSchedule }]
      containers:
        - name: worker
          image: espalier-worker-gpu
          envFrom: [{ secretRef: { name: servers } }]
          env:
            - { name: ESPALIER_STOP_SECONDS, value: "110" }
            - { name: ESPALIER_DISK_CACHE, value: 100GB }
          ports: [{ name: http, containerPort: 9100 }]
          livenessProbe:
            { httpGet: { path: /healthz, port: http }, initialDelaySeconds: 60, timeoutSeconds: 10 }
          resources:
            requests: { cpu: "4", memory: 32Gi, ephemeral-storage: 200Gi }
            limits: { memory: 64Gi, nvidia.com/gpu: "1" }
          securityContext:
            {
              readOnlyRootFilesystem: true,
              allowPrivilegeEscalation: false,
              capabilities: { drop: [ALL] },
            }
          volumeMounts:
            [{ name: home, mountPath: /var/lib/espalier }, { name: tmp, mountPath: /tmp }]
      volumes: [{ name: home, emptyDir: {} }, { name: tmp, emptyDir: {} }]
