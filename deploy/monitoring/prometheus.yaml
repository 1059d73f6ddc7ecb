# For a Prometheus on the network of a Compose stack. It finds every replica of every role by DNS.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

scrape_configs:
  - job_name: nexxus
    dns_sd_configs:
      - { names: [api, writer, transport-manager, websocket], type: A, port: 9100 }
    relabel_configs:
      - { source_labels: [__meta_dns_name], target_label: program }
