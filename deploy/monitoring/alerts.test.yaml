# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]

tests:
  - name: each alert is silent for 20 healthy minutes, and fires in 20 bad ones
    interval: 1m
    input_series:
      - { series: 'up{job="nexxus", instance="a"}', values: 1x20 0x20 }
      - { series: 'nexxus_instances{role="writer"}', values: 1x20 0x20 }
      - { series: 'nexxus_service_up{service="queue"}', values: 1x20 0x20 }
      - { series: nexxus_partitions, values: 16x41 }
      - { series: nexxus_partitions_held, values: 32x20 24x20 }
      - { series: 'nexxus_queue_depth{stage="writer"}', values: 3x20 5000x20 }
      - { series: 'nexxus_write_to_push_seconds_bucket{le="1"}', values: 0+100x20 2000+50x20 }
      - { series: 'nexxus_write_to_push_seconds_bucket{le="2.5"}', values: 0+100x41 }
      - { series: 'nexxus_write_to_push_seconds_bucket{le="+Inf"}', values: 0+100x41 }
      - { series: 'nexxus_http_responses_total{class="2xx"}', values: 0+100x41 }
      - { series: 'nexxus_http_responses_total{class="5xx"}', values: 0+1x20 20+20x20 }
      - { series: nexxus_dead_letters, values: 0x20 2x20 }
      - { series: nexxus_slow_clients_total, values: 0+1x20 20+120x20 }
      - { series: 'nexxus_connections{instance="a"}', values: 100x20 900x20 }
      - { series: 'process_max_fds{instance="a"}', values: 1000x41 }
    promql_expr_test:
      - expr: ALERTS
        eval_time: 20m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{alertname="NexxusNodeDown"}', value: 1 }
          - { labels: '{alertname="NexxusRoleMissing"}', value: 1 }
          - { labels: '{alertname="NexxusServiceDown"}', value: 1 }
          - { labels: '{alertname="NexxusPartitionsUnserved"}', value: 1 }
          - { labels: '{alertname="NexxusQueueBacklog"}', value: 1 }
          - { labels: '{alertname="NexxusPushesLate"}', value: 1 }
          - { labels: '{alertname="NexxusRequestsFailing"}', value: 1 }
          - { labels: '{alertname="NexxusDeadLetters"}', value: 1 }
          - { labels: '{alertname="NexxusSlowClients"}', value: 1 }
          - { labels: '{alertname="NexxusConnectionsNearLimit"}', value: 1 }

  - name: a stack that discovery no longer finds is down
    input_series: []
    alert_rule_test:
      - alertname: NexxusNodeDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: nexxus, severity: warning }
            exp_annotations: { summary: Nexxus cannot be scraped. }
