# A Bridgewright fleet, begun by `bridgewright setup`. After an edit: systemctl reload bridgewright
state_dir: /var/lib/bridgewright
listen: 127.0.0.1:9469  # the status page and /metrics

# What may leave a broker. After a change, run `bridgewright join` on each host again, which updates its ACL.
share: $share

agents:
  listen: $listen
  cert: daemon.pem
  key: daemon.key
  joined: joined  # a directory, with a record of each broker that has joined

# Brokers that join need no entry. One that has an entry gets its keys too, as in:
# brokers:
#   fra: {subscribes: [commands/#]}
