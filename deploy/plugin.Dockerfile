# From the top of the repository: docker build -f deploy/plugin.Dockerfile -t bridgewright-plugin .
# The broker's image, with the plugin that fits it in /opt/plugin. Its config expects it in /mosquitto/plugin.
ARG PYTHON_IMAGE=python:3.12.11-slim-bookworm
ARG MOSQUITTO_IMAGE=eclipse-mosquitto:2.1.2-alpine

FROM ${MOSQUITTO_IMAGE} AS broker
LABEL bridgewright.stage=build
RUN if ls /lib/ld-musl-* 2>/dev/null; then libc=musl; else libc=gnu; fi && echo "$(uname -m)-linux-$libc" >/tmp/target

FROM ${PYTHON_IMAGE} AS build
LABEL bridgewright.stage=build
ARG PLUGIN=yes
# The compiler is a large download, so it has a layer that no change to the source renews.
RUN [ "$PLUGIN" = no ] || { python3 -m venv /opt/build && /opt/build/bin/pip install --no-cache-dir --no-compile ziglang; } || true
COPY --from=broker /tmp/target /target
COPY . /source
RUN mkdir -p /mosquitto/plugin && { [ "$PLUGIN" = no ] || { \
        /opt/build/bin/pip install --no-cache-dir --no-compile /source/agent \
        && /opt/build/bin/bridgewright plugin --out /mosquitto/plugin --target "$(cat /target)"; \
    } || true; }

FROM ${MOSQUITTO_IMAGE}
COPY --from=build /mosquitto/plugin /opt/plugin
