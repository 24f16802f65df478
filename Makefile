PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Idle BLAS threads would take the cores from the other worker.
PYTEST = OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile

.PHONY: demo test test-all lint manual benchmark

demo: $(VENV)/.installed
	$(BIN)/dynrelax run batch_reactor --scenario infeasible --out results/demo

test: $(VENV)/.developing
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.developing
	$(PYTEST)

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

manual: $(VENV)/.developing
	$(BIN)/mkdocs build

benchmark: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[benchmark]"
	$(BIN)/python -m tests.benchmarks

$(VENV)/.installed: setup.cfg
	@echo "Installing dynrelax and its solvers into $(VENV). That takes about a minute, once."
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --editable .
	touch $@

$(VENV)/.developing: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
