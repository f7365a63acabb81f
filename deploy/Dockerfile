# From the top of the repository: docker build -f deploy/Dockerfile -t bridgewright .
ARG PYTHON_IMAGE=python:3.12.11-slim-bookworm

FROM ${PYTHON_IMAGE} AS build
LABEL bridgewright.stage=build
COPY . /source
RUN python3 -m venv /opt/bridgewright \
    && /opt/bridgewright/bin/pip install --no-cache-dir --no-compile /source \
    && /opt/bridgewright/bin/pip uninstall --yes pip \
    && find /opt/bridgewright -type d -name tests -prune -exec rm -rf {} +

FROM ${PYTHON_IMAGE}
COPY --from=build /opt/bridgewright /opt/bridgewright
RUN mkdir -p /var/lib/bridgewright && chown 10001 /var/lib/bridgewright
ENV PATH=/opt/bridgewright/bin:$PATH NUMBA_CACHE_DIR=/var/lib/bridgewright/compiled
USER 10001
VOLUME /var/lib/bridgewright
EXPOSE 9469
HEALTHCHECK --interval=10s --start-period=30s \
    CMD ["python3", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:9469/healthz', timeout=5)"]
ENTRYPOINT ["bridgewright"]
CMD ["run", "/etc/bridgewright/fleet.yaml"]
