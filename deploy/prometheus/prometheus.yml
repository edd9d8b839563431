global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml

scrape_configs:
  # The rules and the dashboard need this name. List every station here.
  - job_name: tofstream
    static_configs:
      - targets: ["tofstream:9464"]
