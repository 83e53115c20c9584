PYTHON ?= python3
VENV ?= .venv
OLDEST_VENV ?= $(VENV)/oldest
NEWEST_VENV ?= $(VENV)/newest
BIN := $(VENV)/bin
# Work stealing keeps a file's tests on one worker, where they share their fits and compilations.
WORKERS := -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-oldest test-newest gpu-check lint docs install-check

# make demo ARGS=recording.npz decodes a recording of your own.
demo: $(VENV)/.installed
	$(BIN)/python examples/demo.py $(ARGS)

test: $(VENV)/.installed
	$(BIN)/pytest $(WORKERS) $(ARGS)

# Each of these two downloads another torch, of several GB.
test-oldest: $(VENV)/.installed
	$(BIN)/python tools/check_versions.py oldest $(OLDEST_VENV) $(WORKERS) $(ARGS)

test-newest: $(VENV)/.installed
	$(BIN)/python tools/check_versions.py newest $(NEWEST_VENV) $(WORKERS) $(ARGS)

# make gpu-check ARGS="growth erp" runs only some cases of the benchmark.
gpu-check: $(VENV)/.installed
	@$(BIN)/python tools/gpu_check.py $(ARGS)

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed
	$(BIN)/mkdocs build --strict

install-check: $(VENV)/.installed
	$(BIN)/python tools/check_install.py

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --editable ".[all,dev]"
	touch $@
