global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    # It runs with ../alertmanager/alertmanager.yml.
    - static_configs:
        - targets: ["127.0.0.1:9093"]

scrape_configs:
  # The rules and the dashboard need this name. List every station here.
  - job_name: tofstream
    static_configs:
      - targets: ["tofstream:9464"]
