# So that `docker compose up` works from here. The stack and its smaller variants are in deploy/.
name: nexxus
include:
  - deploy/compose.yaml
