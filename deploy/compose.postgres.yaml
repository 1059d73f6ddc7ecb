# The four roles on PostgreSQL and Redis, behind one address. See docs/deployment.md.
name: nexxus-postgres

x-role: &role
  extends: { file: common.yaml, service: role }
  depends_on:
    postgres: { condition: service_healthy }
    redis: { condition: service_healthy }

x-after-secrets: &after-secrets
  secrets: { condition: service_completed_successfully }

services:
  api:
    <<: *role
    command: [nexxus-api]
  writer:
    <<: *role
    command: [nexxus-writer]
  transport-manager:
    <<: *role
    command: [nexxus-transport-manager]
  websocket:
    <<: *role
    command: [nexxus-websocket]

  proxy:
    extends: { file: common.yaml, service: proxy }
    depends_on:
      api: { condition: service_healthy }
      websocket: { condition: service_healthy }

  secrets:
    extends: { file: common.yaml, service: secrets }
    command: [make-secrets, postgres]

  postgres:
    extends: { file: common.yaml, service: service }
    image: ${POSTGRES_IMAGE:-postgres:17.6-alpine}
    depends_on: *after-secrets
    # Every instance of every role has a pool of connections.
    command: [postgres, -c, max_connections=300]
    shm_size: 256m
    environment:
      POSTGRES_USER: nexxus
      POSTGRES_PASSWORD_FILE: /secrets/password
    volumes:
      - postgres:/var/lib/postgresql/data
      - database-secrets:/secrets:ro
    healthcheck:
      # Over TCP, since the server that sets up a new volume answers on the Unix socket.
      test: [CMD, pg_isready, -q, -h, 127.0.0.1, -U, nexxus]
      interval: 5s
      timeout: 5s
      retries: 24

  redis:
    extends: { file: common.yaml, service: redis }
    depends_on: *after-secrets
    # Here it is the queue too, and an accepted write must be on disk.
    command: [redis-server, /secrets/redis.conf, --appendonly, "yes", --appendfsync, always, --save, ""]
    volumes:
      - redis:/data

volumes:
  postgres:
  redis:
  nexxus-secrets:
  database-secrets:
  redis-secrets:
