# Rules for one namespace, scraped as the job `nexxus`. docs/operations.md says what to do about each.
groups:
  - name: nexxus
    rules:
      - alert: NexxusNodeDown
        expr: up{job="nexxus"} == 0 or absent(up{job="nexxus"})
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ or $labels.instance `Nexxus` }} cannot be scraped."

      - alert: NexxusRoleMissing
        expr: max by (role) (nexxus_instances) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No node plays the role {{ $labels.role }}."

      - alert: NexxusServiceDown
        expr: min by (service) (nexxus_service_up) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The {{ $labels.service }} service does not answer a node."

      - alert: NexxusPartitionsUnserved
        # Each partition has a writer and a transport manager.
        expr: sum(nexxus_partitions_held) < 2 * max(nexxus_partitions)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Some partitions have no writer or no transport manager.

      - alert: NexxusQueueBacklog
        expr: max by (stage) (nexxus_queue_depth) > 1000
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} batches wait for the {{ $labels.stage }}."

      - alert: NexxusPushesLate
        expr: histogram_quantile(0.99, sum by (le) (rate(nexxus_write_to_push_seconds_bucket[5m]))) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: More than 1% of changes take over a second to reach connections.

      - alert: NexxusRequestsFailing
        expr: >-
          sum(rate(nexxus_http_responses_total{class="5xx"}[5m]))
          > 0.05 * sum(rate(nexxus_http_responses_total[5m]))
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: More than 5% of requests get a 5xx answer.

      - alert: NexxusDeadLetters
        expr: max(nexxus_dead_letters) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} messages could not be handled."

      - alert: NexxusSlowClients
        expr: sum(rate(nexxus_slow_clients_total[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: More than one connection a second is closed for falling behind.

      - alert: NexxusConnectionsNearLimit
        expr: nexxus_connections > 0.8 * process_max_fds
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} uses over 80% of its open files for connections."
