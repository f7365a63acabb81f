# Every key of the released fleet file. It is only planned offline, so nothing that it names has to exist.
x-bounds: &bounds {degree: 4, hops: 3, stretch: 4}
x-security: &security
  username: bridgewright
  password: {file: mqtt.password}
  tls: {ca: ca.pem, cert: client.pem, key: client.key}

listen: 127.0.0.1:9469
state_dir: state
latency: {fra: {iad: 92, sin: 160}, iad: {sin: 215}}
share:
  - alerts/#
  - {filter: "orders/#", datacenters: [fra, iad], bounds: *bounds}
security: *security
agents: {listen: "127.0.0.1:9470", cert: daemon.pem, key: daemon.key}
never_link: [[fra, sin]]
solver: {algorithm: grmaw, polish: false, divide: datacenters}
bounds: *bounds
delivery: {prefer: properties, qos: 2, keepalive: 10, session_expiry: 3600, window: 100, relay_queue: 5000}
linger: 30
ignore_clients: [debug-*]
tidy: {after: 120, margin: 0.2}
failover: {broker_after: 5, link_after: 20, steady: 60}
guards: {retained: false, loops: false}
limits: {topic_lines: 1000, filters: 100000, levels: 16, filter_bytes: 512, changes_per_minute: 60}
max_topic_labels: 50

brokers:
  fra-1:
    datacenter: fra
    address: fra-1.example:8883
    addresses: {datacenter: "fra-1.fra.example:8883", remote: "fra-1.wan.example:8883"}
    security: *security
    version: 2.0
    subscribes: [alerts/#, orders/#]
    publishes: [alerts/#, orders/#]
    max_degree: 2
    apply:
      driver: local
      mode: restart
      include_dir: conf.d
      pid_file: mosquitto.pid
      stdout: mosquitto.out
      mosquitto: bin/mosquitto
      restart_command: systemctl restart mosquitto
  iad-1:
    datacenter: iad
    address: iad-1.example
    security: {username: bridgewright, password: {env: MQTT_PASSWORD}}
    subscribes: [alerts/#]
    apply: {driver: docker, container: iad-1, include_dir: /mosquitto/config/conf.d}
  iad-2:
    datacenter: iad
    address: iad-2.example
    subscribes: [alerts/#]
    apply: {driver: docker, project: brokers, service: iad-2, include_dir: /mosquitto/config/conf.d}
  sin-1:
    datacenter: sin
    address: sin-1.example
    inbound: false
    subscribes: [alerts/#, orders/#]
    apply: {driver: agent, token: {file: sin-1.token}}
  sin-2:
    datacenter: sin
    address: sin-2.example
    apply: {driver: agent, token: {env: SIN_2_TOKEN}}
