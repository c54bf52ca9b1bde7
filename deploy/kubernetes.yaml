# Three nodes on a Redis that you already have. Set the image, and make the secret first:
#   kubectl create secret generic parkd --from-literal=PARKD_APP_SECRET="$(openssl rand -hex 32)" \
#     --from-literal=PARKD_REDIS=redis://:password@redis:6379
apiVersion: apps/v1
kind: Deployment
metadata:
  name: parkd
spec:
  replicas: 3
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  selector:
    matchLabels: { app: parkd }
  template:
    metadata:
      labels: { app: parkd }
    spec:
      # The pause before the stop, then twice the drain, and some to spare.
      terminationGracePeriodSeconds: 55
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        # This runs on epoll. For io_uring, put seccomp.json on the hosts, and write
        # { type: Localhost, localhostProfile: parkd.json }.
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: parkd
          image: parkd:latest
          ports:
            - { name: http, containerPort: 6001 }
          env:
            - { name: PARKD_LOG, value: json }
            - { name: PARKD_TIMEOUTS_DRAIN, value: 20s }
          envFrom:
            - secretRef: { name: parkd }
          resources:
            # The limit on CPUs sets the number of shards.
            limits: { cpu: "2", memory: 2Gi }
          startupProbe:
            httpGet: { path: /health, port: http }
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /health, port: http }
          readinessProbe:
            httpGet: { path: /ready, port: http }
            periodSeconds: 2
          lifecycle:
            # The service goes on sending clients for a moment. This needs Kubernetes 1.30.
            preStop:
              sleep: { seconds: 5 }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
---
apiVersion: v1
kind: Service
metadata:
  name: parkd
spec:
  selector: { app: parkd }
  ports:
    - { name: http, port: 6001, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: parkd
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: parkd }
