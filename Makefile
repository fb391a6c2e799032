# TORCH_INDEX_URL names an index with torch's CPU builds. On Linux, PyPI's brings CUDA along.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet

.PHONY: run watch test lint benchmarks

run: .venv/.run
	@$(BIN)/pulm run $(ARGS)

watch: .venv/.run
	@$(BIN)/pulm run examples/watch.toml --watch $(ARGS)

# The tests start hundreds of processes, which may not be allowed to keep their bytecode.
test: .venv/.dev
	@$(BIN)/python -m compileall -q pulm net coordinator node netem lab cli
	$(BIN)/python -m pytest --numprocesses 3 --dist worksteal $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmarks: .venv/.dev
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pulm needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(PIP) --editable .
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(if $(TORCH_INDEX_URL),$(PIP) 'pip>=24')
	$(PIP) $(if $(TORCH_INDEX_URL),--index-url '$(TORCH_INDEX_URL)') torch==2.13.0
	$(PIP) --editable '.[dev]'
	@touch $@ .venv/.run
