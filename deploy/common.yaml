# The services that the stacks share. Each stack extends them; this file does not run by itself.
services:
  service:
    restart: unless-stopped
    logging:
      driver: json-file
      options: { max-size: 10m, max-file: "3" }

  nexxus:
    extends: service
    image: ${NEXXUS_IMAGE:-nexxus:local}
    pull_policy: never
    read_only: true
    # The client subcommands spool standard input here.
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    stop_grace_period: 30s
    env_file:
      - { path: nexxus.env, required: false }

  # It starts first, so it also builds the image that the roles run.
  secrets:
    image: ${NEXXUS_IMAGE:-nexxus:local}
    pull_policy: never
    build: &build
      context: ..
      dockerfile: deploy/Dockerfile
      args: [RUST_IMAGE, BASE_IMAGE]
    user: "0"
    network_mode: none
    healthcheck: { disable: true }
    volumes:
      - nexxus-secrets:/secrets/nexxus
      - database-secrets:/secrets/database
      - redis-secrets:/secrets/redis

  every-role:
    extends: nexxus
    build: *build

  role:
    extends: nexxus
    environment:
      # For client subcommands that are run inside a container.
      NEXXUS_URL: http://proxy:8080
      NEXXUS_DATABASE_URL_FILE: /secrets/database-url
      NEXXUS_QUEUE_URL_FILE: /secrets/queue-url
      NEXXUS_REDIS_URL_FILE: /secrets/redis-url
      NEXXUS_ADMIN_KEY_FILE: /secrets/admin-key
      NEXXUS_JWT_SECRET_FILE: /secrets/jwt-secret
      NEXXUS_METRICS_PORT: "9100"
      # Only the proxy reaches a role, and it replaces any X-Forwarded-For that a client sends.
      NEXXUS_TRUSTED_PROXY: 10.0.0.0/8,172.16.0.0/12,192.168.0.0/16
    volumes:
      - nexxus-secrets:/secrets:ro

  redis:
    extends: service
    image: ${REDIS_IMAGE:-redis:7.4.6-alpine}
    volumes:
      - redis-secrets:/secrets:ro
    healthcheck:
      test: [CMD-SHELL, "REDISCLI_AUTH=$$(cat /secrets/password) redis-cli ping | grep -q PONG"]
      interval: 5s
      timeout: 5s
      retries: 24

  proxy:
    extends: service
    image: ${CADDY_IMAGE:-caddy:2.11.7-alpine}
    ports:
      - ${NEXXUS_PUBLISH:-127.0.0.1:8080}:8080
    volumes:
      - ./Caddyfile:/etc/caddy/Caddyfile:ro,z
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8080/healthz"]
      interval: 5s
      timeout: 5s
      retries: 6
