# A base for the four roles. Bring the services, a Secret named `nexxus` and an Ingress: see docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - api.yaml
  - writer.yaml
  - transport-manager.yaml
  - websocket.yaml

patches:
  - path: every-role.yaml
    target: { kind: Deployment }

labels:
  - pairs: { app.kubernetes.io/part-of: nexxus }
    includeTemplates: true

configMapGenerator:
  - name: nexxus
    literals:
      - NEXXUS_LOG_FORMAT=json
      - NEXXUS_METRICS_PORT=9100
      - NEXXUS_DRAIN_SECONDS=20
