# A Prometheus configuration that scrapes a lab. Run this from the checkout:
#   prometheus --config.file examples/monitoring/prometheus.yaml --web.listen-address 127.0.0.1:9090
global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: distcache
    file_sd_configs:
      - files: [../../.distcache/lab/prometheus-targets.json]
    # For a deployment of testbed.yaml, name testbed.secrets/prometheus-targets.json above, and add:
    # scheme: https
    # tls_config:
    #   ca_file: testbed.secrets/operator/ca.crt
    #   cert_file: testbed.secrets/operator/tls.crt
    #   key_file: testbed.secrets/operator/tls.key
