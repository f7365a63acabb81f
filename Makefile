PYTHON ?= python3
BIN := .venv/bin
COMPOSE = $(shell docker compose version >/dev/null 2>&1 && echo docker compose || echo docker-compose)

.PHONY: demo up down test test-everything docs lint setup clean

demo: setup
	@scripts/with-mosquitto $(BIN)/bridgewright lab $(ARGS)

# The compose lab. The daemon runs as an ordinary user, in the group of the Docker socket.
up:
	cd compose && DAEMON_USER=10001:$$(stat -c %g /var/run/docker.sock) $(COMPOSE) up --detach --build

down:
	cd compose && $(COMPOSE) down --volumes

# Broker tests spend their time waiting, so more workers than cores pay. They start hundreds of commands, each of which
# would take a second longer without cached bytecode.
test: setup
	PYTHONDONTWRITEBYTECODE= scripts/with-mosquitto $(BIN)/pytest -n 6 --dist worksteal $(ARGS)

# Adds the slow tests, and fails where `test` would skip for want of Docker, Prometheus, Chromium or root.
test-everything:
	BRIDGEWRIGHT_TEST_EVERYTHING=1 $(MAKE) test

# Rewrites the parts of the manual that are generated from the code.
docs: setup
	BRIDGEWRIGHT_REWRITE_DOCS=1 $(MAKE) test ARGS="-k reference"

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

setup: .venv/ready .tools/ready

.venv/ready: pyproject.toml
	scripts/make-venv $(PYTHON) .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@

.tools/ready:
	scripts/fetch-mosquitto .tools
	@touch $@

clean:
	rm -rf .venv .tools dist
