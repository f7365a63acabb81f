# Two brokers, each with an agent beside it, and the daemon. No container has the Docker socket. See docs/deployment.md.

x-locked-down: &locked-down
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  read_only: true

# A broker and its agent share their processes and their network. An idle container holds both, as in a Kubernetes pod.
# If the broker held them, each of its restarts would kill the agent and its relays.
x-pod: &pod
  <<: *locked-down
  image: ${MOSQUITTO_IMAGE:-eclipse-mosquitto:2.1.2-alpine}
  user: nobody
  init: true
  entrypoint: [tail, -f, /dev/null]

x-broker: &broker
  <<: *locked-down
  image: ${MOSQUITTO_IMAGE:-eclipse-mosquitto:2.1.2-alpine}
  user: "1883:1883"
  tmpfs: [/mosquitto/log]  # in place of the image's volume, which would be left behind
  # Mosquitto lists its subscriptions on standard output, where the agent must read them. Its log is on standard error.
  command: [sh, -c, exec mosquitto -c /mosquitto/config/mosquitto.conf >/mosquitto/bridgewright/stdout]

x-agent: &agent
  <<: *locked-down
  build:
    context: ../..
    dockerfile: deploy/agent.Dockerfile
    args:
      PYTHON_IMAGE: ${PYTHON_IMAGE:-python:3.12.11-slim-bookworm}
      MOSQUITTO_IMAGE: ${MOSQUITTO_IMAGE:-eclipse-mosquitto:2.1.2-alpine}
  tmpfs: [/tmp]
  stop_grace_period: 30s  # for its relays to save their queues

x-agent-environment: &agent-environment
  BRIDGEWRIGHT_DAEMON: bridgewright:9470
  BRIDGEWRIGHT_CA: /run/secrets/daemon.pem
  BRIDGEWRIGHT_TOKEN_FILE: /run/secrets/token

# The agent checks the config before each reload, so it needs that, and each file that it names, at the same path.
x-config: &config ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro

services:
  bridgewright:
    <<: *locked-down
    image: ${BRIDGEWRIGHT_IMAGE:-bridgewright}
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
      args:
        PYTHON_IMAGE: ${PYTHON_IMAGE:-python:3.12.11-slim-bookworm}
    tmpfs: [/tmp]
    volumes:
      - ./fleet.yaml:/etc/bridgewright/fleet.yaml:ro
      - state:/var/lib/bridgewright
    secrets: [daemon.pem, daemon.key, fra.token, iad.token]
    ports: ["127.0.0.1:${DAEMON_PORT:-9469}:9469"]

  fra:
    <<: *pod
    ports: ["127.0.0.1:${FRA_PORT:-18831}:1883"]
  fra-broker:
    <<: *broker
    pid: service:fra
    network_mode: service:fra
    volumes: [*config, "fra-shared:/mosquitto/bridgewright", "fra-data:/mosquitto/data"]
    depends_on: [fra-agent]  # whose image gives the shared volume its owner
  fra-agent:
    <<: *agent
    pid: service:fra
    network_mode: service:fra
    environment: {<<: *agent-environment, BRIDGEWRIGHT_NAME: fra}
    volumes: [*config, "fra-shared:/mosquitto/bridgewright", "fra-relays:/var/lib/bridgewright-agent"]
    secrets: [daemon.pem, {source: fra.token, target: token}]

  iad:
    <<: *pod
    ports: ["127.0.0.1:${IAD_PORT:-18841}:1883"]
  iad-broker:
    <<: *broker
    pid: service:iad
    network_mode: service:iad
    volumes: [*config, "iad-shared:/mosquitto/bridgewright", "iad-data:/mosquitto/data"]
    depends_on: [iad-agent]
  iad-agent:
    <<: *agent
    pid: service:iad
    network_mode: service:iad
    environment: {<<: *agent-environment, BRIDGEWRIGHT_NAME: iad}
    volumes: [*config, "iad-shared:/mosquitto/bridgewright", "iad-relays:/var/lib/bridgewright-agent"]
    secrets: [daemon.pem, {source: iad.token, target: token}]

# ./make-secrets makes these.
secrets:
  daemon.pem: {file: "${SECRETS:-./secrets}/daemon.pem"}
  daemon.key: {file: "${SECRETS:-./secrets}/daemon.key"}
  fra.token: {file: "${SECRETS:-./secrets}/fra.token"}
  iad.token: {file: "${SECRETS:-./secrets}/iad.token"}

volumes:
  state:
  fra-shared:
  fra-data:
  fra-relays:
  iad-shared:
  iad-data:
  iad-relays:
