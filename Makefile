# Everything installs into $(VENV). For PyMC 6: make test PYTHON=python3.12 VENV=.venv-3.12
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The number of test processes, where 0 means pytest's own, and any further options for pytest.
WORKERS := auto
OPTIONS :=
# Two test processes are faster on one BLAS thread each.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n $(WORKERS) --dist loadgroup

.PHONY: demo test test-all lint docs notebooks benchmark

demo: $(VENV)/installed
	$(BIN)/python examples/airquality.py

test: $(VENV)/installed-dev
	$(PYTEST) $(OPTIONS)

# Adds the long sampler checks, the notebooks, the docs' code and the benchmarks' quick mode.
test-all: $(VENV)/installed-dev
	$(PYTEST) -m "not exhaustive" $(OPTIONS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build

notebooks: $(VENV)/installed-dev
	$(BIN)/python -m notebooks.run

benchmark: $(VENV)/installed-benchmark
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ $(VENV)/installed
