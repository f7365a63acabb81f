listen: 0.0.0.0:9469  # inside the container; published on loopback only
state_dir: /var/lib/bridgewright

latency:  # weighs the links; the lab delays nothing
  fra: {iad: 92, sin: 160}
  iad: {sin: 215}

# Shorter than the defaults, so that there is something to watch.
linger: 10
tidy: {after: 20}
failover: {broker_after: 2, link_after: 8, steady: 10}

x-apply: &apply {driver: docker, include_dir: /mosquitto/config/conf.d}

brokers:
  fra-1: {datacenter: fra, address: fra-1.wan, addresses: {datacenter: fra-1.fra}, apply: {<<: *apply, service: fra-1}}
  fra-2: {datacenter: fra, address: fra-2.wan, addresses: {datacenter: fra-2.fra}, apply: {<<: *apply, service: fra-2}}
  fra-3: {datacenter: fra, address: fra-3.wan, addresses: {datacenter: fra-3.fra}, apply: {<<: *apply, service: fra-3}}
  iad-1: {datacenter: iad, address: iad-1.wan, addresses: {datacenter: iad-1.iad}, apply: {<<: *apply, service: iad-1}}
  iad-2: {datacenter: iad, address: iad-2.wan, addresses: {datacenter: iad-2.iad}, apply: {<<: *apply, service: iad-2}}
  iad-3: {datacenter: iad, address: iad-3.wan, addresses: {datacenter: iad-3.iad}, apply: {<<: *apply, service: iad-3}}
  sin-1: {datacenter: sin, address: sin-1.wan, addresses: {datacenter: sin-1.sin}, apply: {<<: *apply, service: sin-1}}
  sin-2: {datacenter: sin, address: sin-2.wan, addresses: {datacenter: sin-2.sin}, apply: {<<: *apply, service: sin-2}}
  sin-3: {datacenter: sin, address: sin-3.wan, addresses: {datacenter: sin-3.sin}, apply: {<<: *apply, service: sin-3}}
