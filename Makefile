PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: test test-targets demo docs check-install

test: $(VENV)/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2
	$(MAKE) docs

demo: $(VENV)/base.stamp
	$(BIN)/python tutorials/demo.py

docs: $(VENV)/dev.stamp
	$(BIN)/sphinx-build -q -W --keep-going -b html docs docs/_build/html

# Slow: the tests as other x86 processors would round. Each target compiles the core anew.
test-targets: $(VENV)/dev.stamp
	OPENBLAS_CORETYPE=Nehalem NUMBA_CPU_NAME=generic $(BIN)/pytest -q -n 2
	OPENBLAS_CORETYPE=Haswell NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES= $(BIN)/pytest -q -n 2

# Slow: installs from a wheel, an sdist and git, and tests other Pythons and old dependencies.
check-install: $(VENV)/dev.stamp
	$(BIN)/python .ci/check_install.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/base.stamp: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/dev.stamp: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	@touch $@ $(VENV)/base.stamp
