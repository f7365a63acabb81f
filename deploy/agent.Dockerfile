# From the top of the repository: docker build -f deploy/agent.Dockerfile -t bridgewright-agent .
ARG PYTHON_IMAGE=python:3.12.11-slim-bookworm
ARG MOSQUITTO_IMAGE=eclipse-mosquitto:2.1.2-alpine

# Relays and config checks need Mosquitto 2.1, which the Python image's packages lack. So it is taken from the broker's
# image, with the C library and the loader that it was built for.
FROM ${MOSQUITTO_IMAGE} AS mosquitto
LABEL bridgewright.stage=build
RUN mkdir -p /opt/mosquitto/lib /opt/mosquitto/bin && cd /opt/mosquitto/lib \
    && loader=$(find /lib/ -type f -name 'ld-*.so.*' | head -n 1) \
    && cp -L "$loader" /usr/sbin/mosquitto $("$loader" --list /usr/sbin/mosquitto | awk '/=> \// && !/\/ld-/ { print $3 }') . \
    && printf '#!/bin/sh\nexec %s --library-path %s %s "$@"\n' "$PWD/${loader##*/}" "$PWD" "$PWD/mosquitto" >../bin/mosquitto \
    && chmod +x ../bin/mosquitto

FROM ${PYTHON_IMAGE} AS build
LABEL bridgewright.stage=build
COPY . /source
RUN python3 -m venv /opt/bridgewright \
    && /opt/bridgewright/bin/pip install --no-cache-dir --no-compile /source/agent \
    && /opt/bridgewright/bin/pip uninstall --yes pip

FROM ${PYTHON_IMAGE}
COPY --from=mosquitto /opt/mosquitto /opt/mosquitto
COPY --from=build /opt/bridgewright /opt/bridgewright
COPY deploy/agent-entrypoint.sh /
# /mosquitto/bridgewright is for a volume that the broker has too.
ENV PATH=/opt/bridgewright/bin:/opt/mosquitto/bin:$PATH \
    BRIDGEWRIGHT_INCLUDE_DIR=/mosquitto/bridgewright \
    BRIDGEWRIGHT_PID_FILE=/mosquitto/bridgewright/pid \
    BRIDGEWRIGHT_STDOUT=/mosquitto/bridgewright/stdout
RUN mosquitto -h | grep 'mosquitto version' \
    && mkdir -p /mosquitto/bridgewright /var/lib/bridgewright-agent \
    && chown 1883:1883 /mosquitto/bridgewright /var/lib/bridgewright-agent
# The broker's user in its official image, who may signal it.
USER 1883:1883
ENTRYPOINT ["/bin/sh", "/agent-entrypoint.sh"]
CMD ["bridgewright", "agent"]
