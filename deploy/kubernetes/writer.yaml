apiVersion: apps/v1
kind: Deployment
metadata:
  name: nexxus-writer
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: nexxus-writer
  template:
    metadata:
      labels:
        app.kubernetes.io/name: nexxus-writer
    spec:
      containers:
        - name: nexxus
          image: nexxus
          command: [nexxus-writer]
          resources:
            requests: { cpu: 500m, memory: 256Mi }
            limits: { memory: 1Gi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: nexxus-writer
spec:
  maxUnavailable: 1
  # While a service is away no pod is ready, and that must not block the draining of a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: nexxus-writer
