# Two brokers, each with an agent beside it, and the daemon. See docs/deployment.md.
#
# NOT RUN ON A CLUSTER. It is checked against the schema of Kubernetes, and follows docker-compose.yml, which is run.
# Build the images `bridgewright` and `bridgewright-agent`, and name them below with your registry and tag.
# It needs Kubernetes 1.29 or later, and this config and these secrets:
#
#   ./make-secrets
#   kubectl create configmap mosquitto --from-file=mosquitto.conf
#   kubectl create secret generic bridgewright --from-file=secrets/
apiVersion: v1
kind: ConfigMap
metadata: {name: bridgewright}
data:
  fleet.yaml: |
    listen: 0.0.0.0:9469
    state_dir: /var/lib/bridgewright
    agents: {listen: "0.0.0.0:9470", cert: /secrets/daemon.pem, key: /secrets/daemon.key}
    brokers:
      mosquitto-0: {datacenter: fra, address: mosquitto-0.mosquitto, apply: {driver: agent, token: {file: /secrets/fra.token}}}
      mosquitto-1: {datacenter: iad, address: mosquitto-1.mosquitto, apply: {driver: agent, token: {file: /secrets/iad.token}}}
---
apiVersion: v1
kind: Service
metadata: {name: bridgewright}
spec:
  selector: {app: bridgewright}
  ports: [{name: http, port: 9469}, {name: agents, port: 9470}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: bridgewright}
spec:
  serviceName: bridgewright
  selector: {matchLabels: {app: bridgewright}}
  template:
    metadata: {labels: {app: bridgewright}}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # they would set variables that begin with BRIDGEWRIGHT_
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: daemon
          image: bridgewright
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          # No readiness probe: the daemon is ready only once its agents have reached it, through the Service.
          livenessProbe: {httpGet: {path: /healthz, port: 9469}, initialDelaySeconds: 30}
          volumeMounts:
            - {name: fleet, mountPath: /etc/bridgewright}
            - {name: secrets, mountPath: /secrets}
            - {name: state, mountPath: /var/lib/bridgewright}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: fleet, configMap: {name: bridgewright}}
        - {name: secrets, secret: {secretName: bridgewright}}
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}
---
apiVersion: v1
kind: Service
metadata: {name: mosquitto}
spec:
  clusterIP: None  # gives each pod a name, such as mosquitto-0.mosquitto
  publishNotReadyAddresses: true
  selector: {app: mosquitto}
  ports: [{name: mqtt, port: 1883}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: mosquitto}
spec:
  replicas: 2
  serviceName: mosquitto
  selector: {matchLabels: {app: mosquitto}}
  template:
    metadata: {labels: {app: mosquitto}}
    spec:
      shareProcessNamespace: true  # so that the agent can signal the broker
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        {runAsNonRoot: true, runAsUser: 1883, runAsGroup: 1883, fsGroup: 1883, seccompProfile: {type: RuntimeDefault}}
      # With `restartPolicy: Always` this is a sidecar: it starts before the broker, and is stopped after it.
      initContainers:
        - name: agent
          image: bridgewright-agent
          restartPolicy: Always
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          env:
            - {name: BRIDGEWRIGHT_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: BRIDGEWRIGHT_DAEMON, value: "bridgewright:9470"}
            - {name: BRIDGEWRIGHT_CA, value: /secrets/daemon.pem}
            - {name: BRIDGEWRIGHT_TOKEN_FILE, value: /secrets/token}
          volumeMounts:
            - {name: config, mountPath: /mosquitto/config/mosquitto.conf, subPath: mosquitto.conf}
            - {name: shared, mountPath: /mosquitto/bridgewright}
            - {name: relays, mountPath: /var/lib/bridgewright-agent}
            - {name: secrets, mountPath: /secrets/daemon.pem, subPath: daemon.pem}
            - {name: secrets, mountPath: /secrets/token, subPathExpr: $(BRIDGEWRIGHT_NAME)}
            - {name: tmp, mountPath: /tmp}
      containers:
        - name: broker
          image: eclipse-mosquitto:2.1.2-alpine
          args: [sh, -c, exec mosquitto -c /mosquitto/config/mosquitto.conf >/mosquitto/bridgewright/stdout]
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          ports: [{name: mqtt, containerPort: 1883}]
          volumeMounts:
            - {name: config, mountPath: /mosquitto/config/mosquitto.conf, subPath: mosquitto.conf}
            - {name: shared, mountPath: /mosquitto/bridgewright}
            - {name: data, mountPath: /mosquitto/data}
      volumes:
        - {name: config, configMap: {name: mosquitto}}
        - {name: tmp, emptyDir: {}}
        - name: secrets
          secret:
            secretName: bridgewright
            items:
              - {key: daemon.pem, path: daemon.pem}
              - {key: fra.token, path: mosquitto-0}
              - {key: iad.token, path: mosquitto-1}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}
    - metadata: {name: shared}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}
    - metadata: {name: relays}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}
