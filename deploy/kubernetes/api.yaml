apiVersion: apps/v1
kind: Deployment
metadata:
  name: nexxus-api
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: nexxus-api
  template:
    metadata:
      labels:
        app.kubernetes.io/name: nexxus-api
    spec:
      containers:
        - name: nexxus
          image: nexxus
          command: [nexxus-api]
          resources:
            requests: { cpu: 500m, memory: 256Mi }
            limits: { memory: 1Gi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: nexxus-api
spec:
  maxUnavailable: 1
  # While a service is away no pod is ready, and that must not block the draining of a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: nexxus-api
---
apiVersion: v1
kind: Service
metadata:
  name: nexxus-api
spec:
  selector:
    app.kubernetes.io/name: nexxus-api
  ports:
    - { name: http, port: 80, targetPort: http }
