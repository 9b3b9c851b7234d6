# arelay as a native sidecar (Kubernetes 1.29 and later): it starts before the application and stops after it.
apiVersion: v1
kind: ConfigMap
metadata:
  name: arelay
data:
  arelay.toml: |
    listen = "127.0.0.1:6543"
    upstream = "postgres://db.example.com:5432?sslmode=verify-full&sslrootcert=system"
    chain = ["soft_delete", "tenant"]
    strict = true

    [admin]
    listen = "0.0.0.0:9187"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  selector:
    matchLabels: { app: app }
  template:
    metadata:
      labels: { app: app }
    spec:
      terminationGracePeriodSeconds: 60
      initContainers:
        - name: arelay
          image: arelay:0.1.0 # built from the Dockerfile
          restartPolicy: Always
          ports:
            - { name: admin, containerPort: 9187 }
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 1
            failureThreshold: 30
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            timeoutSeconds: 3
          resources:
            requests: { cpu: 100m, memory: 64Mi }
            # Parsing may take up to parse_bytes, which is 512MB by default.
            limits: { cpu: "1", memory: 1Gi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            # The whole folder: a subPath mount is never updated.
            - { name: config, mountPath: /etc/arelay, readOnly: true }
      containers:
        - name: app
          image: your-application
          env:
            - { name: PGHOST, value: 127.0.0.1 }
            - { name: PGPORT, value: "6543" }
      volumes:
        - name: config
          configMap: { name: arelay }
