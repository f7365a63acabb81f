SHELL := bash
PYTHON ?= python3
BIN := .venv/bin
DEMO := .tools/demo
# Only large fleets and containers need these, and they are most of an install.
NOT_IN_DEMO := docker joblib numba scikit-learn scipy threadpoolctl
# Fetching Mosquitto and installing libraries both wait for the network, so they run side by side.
TOGETHER = $(MAKE) --silent --no-print-directory --jobs 2
PYTEST = PYTHONDONTWRITEBYTECODE= scripts/with-mosquitto $(BIN)/pytest
DEBIAN_TESTS := tests/install/test_on_debian.py
COMPOSE_TESTS := tests/docker/test_compose_lab.py tests/docker/test_sidecar.py
WITHOUT_PLUGIN = $(if $(filter no,$(PLUGIN)),--no-plugin)
COMPOSE = $(shell docker compose version >/dev/null 2>&1 && echo docker compose || echo docker-compose)

.PHONY: demo up down test test-everything test-debian test-compose test-docker docs lint lint-c setup dist clean

# `make demo PLUGIN=no` and `make up PLUGIN=no` run without the plugin.
demo:
	+@$(TOGETHER) $(DEMO)/ready .tools/one-ready
	@echo "Starting twelve brokers and the daemon..." >&2
	@PYTHONDONTWRITEBYTECODE= scripts/with-mosquitto $(DEMO)/bin/python -m orchestrator lab $(WITHOUT_PLUGIN) $(ARGS)

# The compose lab. The daemon runs as an ordinary user, in the group of the Docker socket.
up:
	cd compose && DAEMON_USER=10001:$$(stat -c %g /var/run/docker.sock) $(COMPOSE) up --detach --build
	@cd compose && $(COMPOSE) logs --tail=1 plugin

down:
	cd compose && $(COMPOSE) stop bridgewright && ./remove-relays && $(COMPOSE) down --volumes

# Tests on real brokers spend their time waiting, so more workers than cores pay. With too many, clients time out.
test: setup
	$(PYTEST) -n 10 --dist worksteal $(ARGS)

# Adds the slow tests, and fails where `test` would skip for want of Docker, Prometheus, Chromium or root.
# Containers mostly wait, so their groups share the machine.
test-everything test-debian test-compose test-docker: export BRIDGEWRIGHT_TEST_EVERYTHING = 1
test-everything: setup
	+@$(MAKE) --no-print-directory --jobs --keep-going --output-sync=target test-debian test-compose test-docker
	$(MAKE) test ARGS="--ignore tests/docker --ignore $(DEBIAN_TESTS)"

# The tests of one group share their hosts or their images, so each group has one process.
test-debian: setup
	$(PYTEST) $(DEBIAN_TESTS) $(ARGS)

test-compose: setup
	$(PYTEST) $(COMPOSE_TESTS) $(ARGS)

test-docker: setup
	$(PYTEST) tests/docker $(addprefix --ignore ,$(COMPOSE_TESTS)) $(ARGS)

# Rewrites the parts of the manual that are generated from the code.
docs: setup
	BRIDGEWRIGHT_REWRITE_DOCS=1 $(MAKE) test ARGS="-n 0 -k reference"

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lint-c:
	cppcheck --quiet --error-exitcode=1 --enable=warning,portability,performance -Ibridges/plugin/c bridges/plugin/c

setup:
	+@$(TOGETHER) .venv/compiled .tools/ready

# Two wheels: all of Bridgewright, and the small install for a broker's host.
dist: .tools/build/ready
	rm -f dist/*.whl
	.tools/build/bin/python -m pip wheel --quiet --no-deps --wheel-dir dist . ./agent
	@ls dist/*.whl

.venv/ready: pyproject.toml
	@echo "Installing Bridgewright, its libraries and its test tools into .venv..." >&2
	scripts/make-venv $(PYTHON) .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@

# Bytecode, and the solver's machine code. Every worker of the first test run would otherwise make them for itself.
.venv/compiled: .venv/ready
	@echo "Compiling the solver and the tests..." >&2
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m tests.support.compiling
	@touch $@

DEPENDENCIES_BUT = import re, sys, tomllib; needs = tomllib.load(sys.stdin.buffer)["project"]["dependencies"]; \
	print(*(need for need in needs if re.match(r"[\w.-]+", need)[0] not in sys.argv), sep="\n")
PROGRESS = sed -nuE 's/^Collecting ([[:alnum:]_.-]+).*/  fetching \1/p; s/^Installing .*/  installing them/p'

$(DEMO)/ready: pyproject.toml
	@echo "Making a Python environment in $(DEMO)..." >&2
	scripts/make-venv $(PYTHON) $(DEMO)
	$(DEMO)/bin/python -c '$(DEPENDENCIES_BUT)' $(NOT_IN_DEMO) <pyproject.toml >$(DEMO)/requirements.txt
	set -o pipefail; $(DEMO)/bin/python -m pip install --no-compile -r $(DEMO)/requirements.txt | $(PROGRESS) >&2
	@touch $@

.tools/build/ready:
	scripts/make-venv $(PYTHON) $(@D)
	@touch $@

.tools/ready:
	scripts/fetch-mosquitto .tools
	@touch $@

.tools/one-ready:
	scripts/fetch-mosquitto --one .tools
	@touch $@

clean:
	rm -rf .venv .tools dist
