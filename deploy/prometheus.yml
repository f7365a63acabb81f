global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: bridgewright
    static_configs:
      - targets: ["bridgewright:9469"]  # the fleet file's `listen`
