# Mosquitto, the monitor, Prometheus and Grafana on one host. See docs/deploy.md.

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  cap_drop: [ALL]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "5"}

services:
  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2.0
    entrypoint: [/bin/sh, /mosquitto/config/start.sh]
    # It starts as root, writes the password file and becomes the user mosquitto.
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER, KILL, SETGID, SETUID]
    environment:
      STREAMPSD_MQTT_PASSWORD: ${STREAMPSD_MQTT_PASSWORD:?choose a password for the broker}
    ports: ["${STREAMPSD_MQTT_ADDRESS:-127.0.0.1}:1883:1883"]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - queue:/mosquitto/data
    stop_grace_period: 1m

  monitor:
    <<: *service
    build:
      context: ..
      dockerfile: services/monitor/Containerfile
    depends_on: [mosquitto]
    init: true
    read_only: true
    tmpfs: [/tmp]
    environment:
      STREAMPSD_MQTT_PASSWORD: ${STREAMPSD_MQTT_PASSWORD:?choose a password for the broker}
    ports: ["127.0.0.1:9714:9714"]
    volumes:
      - ./streampsd.toml:/etc/streampsd/monitor.toml:ro
      - store:/var/lib/streampsd
      - compiled:/var/cache/streampsd
    stop_grace_period: 1m

  prometheus:
    <<: *service
    image: prom/prometheus:v2.53.0
    command:
      - --config.file=/etc/prometheus/prometheus.yaml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=30d
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - metrics:/prometheus

  grafana:
    <<: *service
    image: grafana/grafana:12.2.0
    depends_on: [prometheus]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_ADMIN_PASSWORD:?choose a password for Grafana}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/noise.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  queue:
  store:
  compiled:
  metrics:
  grafana:
