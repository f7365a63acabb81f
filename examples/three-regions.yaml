# Try it: bridgewright plan examples/three-regions.yaml --offline
latency:  # round trips in ms
  dublin: {ohio: 78, tokyo: 205}
  ohio: {tokyo: 135}

share: [orders/#, prices/#, stock/#, alerts/#]

brokers:
  dublin-1: {datacenter: dublin, address: 10.1.0.1, subscribes: [orders/eu, stock/eu, alerts/#]}
  dublin-2: {datacenter: dublin, address: 10.1.0.2, subscribes: [orders/eu, prices/+, alerts/#]}
  dublin-3: {datacenter: dublin, address: 10.1.0.3, subscribes: [orders/eu, stock/eu, prices/+, alerts/#]}
  ohio-1: {datacenter: ohio, address: 10.2.0.1, subscribes: [orders/us, orders/eu, alerts/#]}
  ohio-2: {datacenter: ohio, address: 10.2.0.2, subscribes: [orders/us, prices/+, alerts/#]}
  ohio-3: {datacenter: ohio, address: 10.2.0.3, subscribes: [orders/us, orders/eu, prices/+, alerts/#]}
  tokyo-1: {datacenter: tokyo, address: 10.3.0.1, subscribes: [orders/jp, stock/jp, alerts/#]}
  tokyo-2: {datacenter: tokyo, address: 10.3.0.2, subscribes: [orders/jp, stock/jp, prices/jpy, alerts/#]}
  tokyo-3: {datacenter: tokyo, address: 10.3.0.3, publishes: [prices/jpy]}
