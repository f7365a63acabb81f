PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint setup clean

demo: setup
	@scripts/with-mosquitto $(BIN)/bridgewright lab $(ARGS)

# Broker tests spend their time waiting, so more workers than cores pay.
test: setup
	scripts/with-mosquitto $(BIN)/pytest -n 4 --dist worksteal $(ARGS)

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
