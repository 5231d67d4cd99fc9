global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [rules.yml]

scrape_configs:
  # The rules and the dashboard find the daemon's `up` and process metrics by this name.
  - job_name: driftline
    static_configs:
      - targets: ["driftline:9464"]
