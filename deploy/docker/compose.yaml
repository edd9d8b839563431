# Put MQTT_PASSWORD and GRAFANA_PASSWORD in a file .env beside this one. Then: docker compose --profile simulator up
name: tofstream

x-tofstream: &tofstream
  build:
    context: ../..
    dockerfile: deploy/docker/Dockerfile
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  tofstream:
    <<: *tofstream
    environment:
      TOFSTREAM_MQTT_PASSWORD: ${MQTT_PASSWORD:?put it in .env}
    volumes:
      - ./station.toml:/etc/tofstream/station.toml:ro
      - archive:/var/lib/tofstream
      - kernels:/var/cache/tofstream
    ports: ["127.0.0.1:9464:9464", "127.0.0.1:5557:5557"]
    stop_grace_period: 60s

  simulator:
    <<: *tofstream
    profiles: [simulator]
    command: simulate --profile acsm --bind tcp://0.0.0.0:5555 --backfill tcp://0.0.0.0:5556
    healthcheck:
      disable: true

  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    environment:
      MQTT_PASSWORD: ${MQTT_PASSWORD:?put it in .env}
    command:
      - sh
      - -c
      - >-
        rm -f /tmp/passwords && mosquitto_passwd -c -b /tmp/passwords tofstream "$$MQTT_PASSWORD" &&
        chown mosquitto /tmp/passwords && exec mosquitto -c /mosquitto/config/mosquitto.conf
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data
    ports: ["127.0.0.1:1883:1883"]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    volumes:
      - ../prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?put it in .env}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    volumes:
      - ../grafana/datasource.yaml:/etc/grafana/provisioning/datasources/tofstream.yaml:ro
      - ../grafana/provider.yaml:/etc/grafana/provisioning/dashboards/tofstream.yaml:ro
      - ../grafana/dashboard.json:/etc/grafana/dashboards/tofstream.json:ro
      - grafana:/var/lib/grafana
    ports: ["127.0.0.1:3000:3000"]

volumes:
  archive:
  kernels:
  mosquitto:
  prometheus:
  grafana:
