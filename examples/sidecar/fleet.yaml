listen: 0.0.0.0:9469  # inside the container
state_dir: /var/lib/bridgewright
agents: {listen: "0.0.0.0:9470", cert: /run/secrets/daemon.pem, key: /run/secrets/daemon.key}

brokers:
  fra: {datacenter: fra, address: fra, apply: {driver: agent, token: {file: /run/secrets/fra.token}}}
  iad: {datacenter: iad, address: iad, apply: {driver: agent, token: {file: /run/secrets/iad.token}}}
