apiVersion: apps/v1
kind: Deployment
metadata: { name: gateway }
spec:
  replicas: 2
  # Two releases must not run on one database.
  strategy: { type: Recreate }
  selector:
    matchLabels: { app: espalier-gateway }
  template:
    metadata:
      labels: { app: espalier-gateway }
    spec:
      serviceAccountName: espalier
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        { runAsNonRoot: true, fsGroup: 1000, seccompProfile: { type: RuntimeDefault } }
      containers:
        - name: gateway
          image: espalier-gateway
          envFrom: [{ secretRef: { name: servers } }]
          env:
            - name: ESPALIER_TOKEN
              valueFrom: { secretKeyRef: { name: keys, key: admin } }
            - name: ESPALIER_METRICS_KEY
              valueFrom: { secretKeyRef: { name: keys, key: metrics } }
          ports: [{ name: http, containerPort: 8080 }]
          # Not /readyz: with no worker running, it is a submission that brings one up.
          readinessProbe: { httpGet: { path: /healthz, port: http } }
          livenessProbe:
            { httpGet: { path: /healthz, port: http }, initialDelaySeconds: 60, timeoutSeconds: 5 }
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 2Gi }
          securityContext:
            {
              readOnlyRootFilesystem: true,
              allowPrivilegeEscalation: false,
              capabilities: { drop: [ALL] },
            }
          volumeMounts: [{ name: home, mountPath: /var/lib/espalier }]
      volumes: [{ name: home, emptyDir: {} }]
---
apiVersion: v1
kind: Service
metadata: { name: gateway }
spec:
  selector: { app: espalier-gateway }
  ports: [{ name: http, port: 8080, targetPort: http }]
