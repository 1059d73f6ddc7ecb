# The four roles on Elasticsearch, RabbitMQ and Redis, behind one address. See docs/deployment.md.
name: nexxus

x-role: &role
  extends: { file: common.yaml, service: role }
  depends_on:
    elasticsearch: { condition: service_healthy }
    rabbitmq: { condition: service_healthy }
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
    command: [make-secrets, elasticsearch]
    volumes:
      - rabbitmq-secrets:/secrets/rabbitmq

  elasticsearch:
    extends: { file: common.yaml, service: service }
    image: ${ELASTICSEARCH_IMAGE:-elasticsearch:8.19.4}
    depends_on: *after-secrets
    environment:
      discovery.type: single-node
      xpack.security.enabled: "true"
      ELASTIC_PASSWORD_FILE: /secrets/password
      ES_JAVA_OPTS: -Xms${ELASTICSEARCH_HEAP:-1g} -Xmx${ELASTICSEARCH_HEAP:-1g}
    volumes:
      - elasticsearch:/usr/share/elasticsearch/data
      - database-secrets:/secrets:ro
    stop_grace_period: 60s
    healthcheck:
      test:
        - CMD-SHELL
        - >-
          curl -fs -o /dev/null -u "elastic:$$(cat /secrets/password)"
          'http://127.0.0.1:9200/_cluster/health?wait_for_status=yellow&timeout=3s'
      interval: 5s
      timeout: 10s
      retries: 60

  rabbitmq:
    extends: { file: common.yaml, service: service }
    image: ${RABBITMQ_IMAGE:-rabbitmq:4.1.4-alpine}
    depends_on: *after-secrets
    # It files its data under its host name, which must therefore outlive the container.
    hostname: rabbitmq
    environment:
      RABBITMQ_CONFIG_FILE: /secrets/rabbitmq.conf
    volumes:
      - rabbitmq:/var/lib/rabbitmq
      - rabbitmq-secrets:/secrets:ro
    stop_grace_period: 60s
    healthcheck:
      # The port opens last. rabbitmq-diagnostics would start an Erlang VM for every check.
      test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/5672"]
      interval: 5s
      timeout: 5s
      retries: 60

  redis:
    extends: { file: common.yaml, service: redis }
    depends_on: *after-secrets
    # Nodes put back what Redis forgets, so it need not save.
    command: [redis-server, /secrets/redis.conf, --save, ""]

volumes:
  elasticsearch:
  rabbitmq:
  nexxus-secrets:
  database-secrets:
  rabbitmq-secrets:
  redis-secrets:
