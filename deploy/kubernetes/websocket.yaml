apiVersion: apps/v1
kind: Deployment
metadata:
  name: nexxus-websocket
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: nexxus-websocket
  template:
    metadata:
      labels:
        app.kubernetes.io/name: nexxus-websocket
    spec:
      containers:
        - name: nexxus
          image: nexxus
          command: [nexxus-websocket]
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { memory: 2Gi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: nexxus-websocket
spec:
  maxUnavailable: 1
  # While a service is away no pod is ready, and that must not block the draining of a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: nexxus-websocket
---
apiVersion: v1
kind: Service
metadata:
  name: nexxus-websocket
spec:
  selector:
    app.kubernetes.io/name: nexxus-websocket
  ports:
    - { name: http, port: 80, targetPort: http }
