PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long lint docs pictures peers

demo: $(VENV)/base
	$(BIN)/sysid demo

test: $(VENV)/test
	$(BIN)/pytest -q -n auto --dist worksteal

test-long: $(VENV)/test
	$(BIN)/pytest -q -n auto --dist worksteal -m long

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/dev
	$(BIN)/mkdocs build --strict

# The code of a page draws its picture.
pictures: $(VENV)/test
	mkdir -p build
	$(BIN)/pytest -q tests/test_manual.py --basetemp build/manual
	for picture in build/manual/*[0-9]/*.png; do cp $$picture docs/; done

# The benchmarks' rivals pin versions of their own, so they live apart.
peers:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install -q -r benchmarks/peers.txt

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/test $(VENV)/dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$(@F)]"
	touch $@
