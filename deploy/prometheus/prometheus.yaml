global:
  # About one scrape for each 4 s segment. With hundreds of monitors, take 30s.
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yaml

scrape_configs:
  - job_name: streampsd
    static_configs:
      - targets: ["monitor:9714"]
