# Each target builds the environment that it needs. Choose the interpreter with PYTHON=python3.12.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
EXTRAS := test lint docs notebooks
# The tests run in parallel, so each process keeps to one thread in BLAS.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile

.PHONY: demo test test-slow lint docs notebooks run-notebooks bench anchoring hard direct sites pooling crossover scan anchored-posterior reproduce calibrate general

demo: $(VENV)/.core
	$(BIN)/bayes-coxiv demo --output demo-output --overwrite

test: $(VENV)/.test
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

lint: $(VENV)/.lint $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python tools/plain_conditions.py bayes_coxiv

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.notebooks
	$(BIN)/jupyter lab notebooks

run-notebooks: $(VENV)/.test
	$(BIN)/python notebooks/execute.py

bench: $(VENV)/.test
	$(BIN)/python -m benchmarks $(ONLY)

anchoring: $(VENV)/.core
	$(BIN)/python -m validation.anchoring

anchored-posterior: $(VENV)/.test
	$(BIN)/python -m validation.anchored_posterior

hard: $(VENV)/.core
	$(BIN)/python -m validation.hard_studies

direct: $(VENV)/.core
	$(BIN)/python -m validation.direct

sites: $(VENV)/.core
	$(BIN)/python -m validation.site_effects

pooling: $(VENV)/.core
	$(BIN)/python -m validation.pooling

crossover: $(VENV)/.core
	$(BIN)/python -m validation.crossover

scan: $(VENV)/.core
	$(BIN)/python -m validation.scan

reproduce: $(VENV)/.core
	$(BIN)/python -m validation.reproduce

calibrate: $(VENV)/.core
	$(BIN)/python -m validation.calibrate

general: $(VENV)/.test
	$(BIN)/python -m validation.general

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV) || { rm -rf $(VENV)/bin; exit 1; }

# Without compiled bytecode, importing PyMC takes four times as long.
$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --compile --editable .
	touch $@

$(EXTRAS:%=$(VENV)/.%): $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --compile --editable ".[$*]"
	touch $@ $(VENV)/.core
