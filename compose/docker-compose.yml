# Nine brokers in three data centers, the daemon, clients, Prometheus and Grafana. The tour is in docs/quick-start.md.

x-broker: &broker
  image: ${MOSQUITTO_IMAGE:-eclipse-mosquitto:2.1.2-alpine}
  restart: unless-stopped
  volumes:
    - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
    - /mosquitto/config/conf.d
    - plugin:/mosquitto/plugin:ro
  depends_on: {plugin: {condition: service_completed_successfully}}
  logging: &logging
    options: {max-size: 10m, max-file: "2"}
  healthcheck:
    test: [CMD, mosquitto_sub, -t, $$SYS/broker/version, -C, "1", -W, "3"]
    interval: 10s

x-clients: &clients
  image: ${MOSQUITTO_IMAGE:-eclipse-mosquitto:2.1.2-alpine}
  restart: unless-stopped
  user: mosquitto
  volumes: [./clients.sh:/clients.sh:ro]
  entrypoint: [sh, /clients.sh]
  logging: *logging
  healthcheck:
    test: [CMD, pidof, mosquitto_sub]
    interval: 10s

services:
  bridgewright:
    image: ${BRIDGEWRIGHT_IMAGE:-bridgewright}
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      args:
        PYTHON_IMAGE: ${PYTHON_IMAGE:-python:3.12.11-slim-bookworm}
    restart: unless-stopped
    # Whoever can use the Docker socket is root on this machine; see docs/deployment.md. The socket's group differs
    # from machine to machine, so `make up` looks it up and runs the daemon as an ordinary user in that group.
    user: ${DAEMON_USER:-root}
    volumes:
      - ${FLEET_FILE:-./fleet.yaml}:/etc/bridgewright/fleet.yaml:ro
      - state:/var/lib/bridgewright
      - /var/run/docker.sock:/var/run/docker.sock
    networks: [wan, monitoring]
    ports: ["127.0.0.1:${DAEMON_PORT:-9469}:9469"]
    logging: *logging

  # It runs once, before the brokers. With PLUGIN=no they get no plugin.
  plugin:
    image: ${PLUGIN_IMAGE:-bridgewright-plugin}
    build:
      context: ..
      dockerfile: deploy/plugin.Dockerfile
      args:
        PYTHON_IMAGE: ${PYTHON_IMAGE:-python:3.12.11-slim-bookworm}
        MOSQUITTO_IMAGE: ${MOSQUITTO_IMAGE:-eclipse-mosquitto:2.1.2-alpine}
        PLUGIN: ${PLUGIN:-yes}
    environment:
      PLUGIN: ${PLUGIN:-yes}
    volumes: [./plugin.sh:/plugin.sh:ro, plugin:/mosquitto/plugin]
    entrypoint: [sh, /plugin.sh]
    network_mode: none

  fra-1:
    <<: *broker
    networks: {fra: {aliases: [fra-1.fra]}, wan: {aliases: [fra-1.wan]}}
    ports: ["127.0.0.1:${PORT_PREFIX:-188}31:1883"]
  fra-2:
    <<: *broker
    networks: {fra: {aliases: [fra-2.fra]}, wan: {aliases: [fra-2.wan]}}
    ports: ["127.0.0.1:${PORT_PREFIX:-188}32:1883"]
  fra-3:
    <<: *broker
    networks: {fra: {aliases: [fra-3.fra]}, wan: {aliases: [fra-3.wan]}}
    ports: ["127.0.0.1:${PORT_PREFIX:-188}33:1883"]
  fra-clients:
    <<: *clients
    command: [fra]
    networks: [fra]

  iad-1:
    <<: *broker
    networks: {iad: {aliases: [iad-1.iad]}, wan: {aliases: [iad-1.wan]}}
    ports: ["127.0.0.1:${PORT_PREFIX:-188}41:1883"]
  iad-2:
    <<: *broker
    networks: {iad: {aliases: [iad-2.iad]}, wan: {aliases: [iad-2.wan]}}
    ports: ["127.0.0.1:${PORT_PREFIX:-188}42:1883"]
  iad-3:
    <<: *broker
    networks: {iad: {aliases: [iad-3.iad]}, wan: {aliases: [iad-3.wan]}}
    ports: ["127.0.0.1:${PORT_PREFIX:-188}43:1883"]
  iad-clients:
    <<: *clients
    command: [iad]
    networks: [iad]

  sin-1:
    <<: *broker
    networks: {sin: {aliases: [sin-1.sin]}, wan: {aliases: [sin-1.wan]}}
    ports: ["127.0.0.1:${PORT_PREFIX:-188}51:1883"]
  sin-2:
    <<: *broker
    networks: {sin: {aliases: [sin-2.sin]}, wan: {aliases: [sin-2.wan]}}
    ports: ["127.0.0.1:${PORT_PREFIX:-188}52:1883"]
  sin-3:
    <<: *broker
    networks: {sin: {aliases: [sin-3.sin]}, wan: {aliases: [sin-3.wan]}}
    ports: ["127.0.0.1:${PORT_PREFIX:-188}53:1883"]
  sin-clients:
    <<: *clients
    command: [sin]
    networks: [sin]

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.14.0}
    restart: unless-stopped
    volumes:
      - ../deploy/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../deploy/alerts.yml:/etc/prometheus/alerts.yml:ro
    networks: [monitoring]
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    logging: *logging
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 10s

  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana:13.2.0}
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"  # as a viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/overview.json
    volumes:
      - ./grafana/datasources.yaml:/etc/grafana/provisioning/datasources/bridgewright.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/bridgewright.yaml:ro
      - ../dashboards:/etc/grafana/dashboards:ro
    networks: [monitoring]
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    logging: *logging
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 10s
      start_period: 60s

networks:
  fra:
  iad:
  sin:
  wan: {internal: true}
  monitoring:

volumes:
  plugin:
  state:
