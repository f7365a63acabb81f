# Try it: bridgewright plan examples/three-regions.yaml --offline
latency:  # round trips in ms
  dublin: {ohio: 78, tokyo: 205}
  ohio: {tokyo: 135}

share: [orders/#, prices/#, alerts/#]

brokers:
  dublin-1: {datacenter: dublin, address: 10.1.0.1, subscribes: [orders/eu, prices/+, alerts/#]}
  dublin-2: {datacenter: dublin, address: 10.1.0.2, subscribes: [orders/eu]}
  ohio-1: {datacenter: ohio, address: 10.2.0.1, subscribes: [orders/us, prices/+, alerts/#]}
  ohio-2: {datacenter: ohio, address: 10.2.0.2, subscribes: [orders/us, orders/eu]}
  tokyo-1: {datacenter: tokyo, address: 10.3.0.1, subscribes: [prices/jpy, alerts/#]}
  tokyo-2: {datacenter: tokyo, address: 10.3.0.2, publishes: [prices/jpy]}
