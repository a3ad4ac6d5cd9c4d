PYTHON ?= python3
VENV ?= .venv
PORT ?= 8000
BIN := $(VENV)/bin
PIN := $(BIN)/pip-compile --quiet --strip-extras --allow-unsafe --no-header --no-annotate --no-config \
	--no-emit-index-url --no-emit-find-links --no-emit-trusted-host --no-emit-options

.PHONY: run test lint bench openapi pins clean

run: $(VENV)/.runtime
	@NESTRISK_LOG_LEVEL=$${NESTRISK_LOG_LEVEL:-warning} $(BIN)/nestrisk serve --port $(PORT) --example

# The last two files run alone, since their short leases and their races need the cores.
ALONE := tests/service/test_faults.py tests/service/test_jobs.py
test: $(VENV)/.dev $(VENV)/.generator
	$(BIN)/python -m pytest tests/engine --numprocesses auto --maxprocesses 4
	$(BIN)/python -m pytest tests/service $(ALONE:%=--ignore %) --numprocesses 2 --dist loadfile
	$(BIN)/python -m pytest $(ALONE)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Includes the checks too slow for `test`: coverage over 400 seeds, and the mutants.
bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks

openapi: $(VENV)/.runtime
	$(BIN)/python -m service.openapi > openapi/openapi.json

# Run it with the oldest supported Python, so that the pins install on all of them.
pins: $(VENV)/.dev
	$(PIN) -o requirements.txt pyproject.toml
	$(PIN) -o requirements-dev.txt --extra dev -c requirements.txt pyproject.toml

clean:
	rm -rf $(VENV) build dist *.egg-info

$(VENV)/.runtime: requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11+ is needed: set PYTHON")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check -r requirements.txt -e .
	@touch $@

$(VENV)/.dev: $(VENV)/.runtime requirements-dev.txt
	$(BIN)/pip install --quiet --disable-pip-version-check -r requirements-dev.txt
	@touch $@

# A test generates a client with this. It needs older httpx and typer than ours, so it lives apart.
$(VENV)/.generator: | $(VENV)/.runtime
	$(PYTHON) -m venv $(VENV)/generator
	$(VENV)/generator/bin/pip install --quiet --disable-pip-version-check openapi-python-client==0.29.1
	@touch $@
