# Each target makes the environment in $(VENV) if need be, and installs what it uses there.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Further arguments for pytest, the scorecard or the benchmark, such as ARGS="-k lag" or ARGS=--quick.
ARGS ?=

# Installing skips bytecode to save time, so let Python cache what it imports.
unexport PYTHONDONTWRITEBYTECODE

# The tests already run one process to a core.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST := $(ONE_THREAD) $(BIN)/python -m pytest -n auto --dist worksteal

.PHONY: help demo test test-slow test-processes examples score bench docs lint test-oldest test-install clean
.PRECIOUS: $(VENV)/.has-%

help:  ## list the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1|/p' Makefile | awk -F'|' '{printf "make %-13s %s\n", $$1, $$2}'

demo: $(VENV)/.has-fcqr  ## fit the Texas panel, print the summary and save the plot
	$(BIN)/python examples/demo.py

test: $(VENV)/.has-test  ## run the tests
	$(PYTEST) $(ARGS)

test-slow: $(VENV)/.has-test  ## run the tests that take seconds each
	$(PYTEST) -m "slow and not processes" $(ARGS)

test-processes: $(VENV)/.has-test  ## run the tests that start other processes, or a cluster
	$(PYTEST) -m processes $(ARGS)

examples: $(VENV)/.has-test $(VENV)/.has-docs  ## run the notebooks and the code in the README and manual
	$(PYTEST) -m examples tests/test_examples.py $(ARGS)

score: $(VENV)/.has-test  ## score groups, intervals, tests and held-out loss; ARGS=--full for 100 runs
	$(BIN)/python benchmarks/score.py $(ARGS)

bench: $(VENV)/.has-bench  ## time fcqr beside quantreg, pinball-qr, cvxpy, HiGHS and statsmodels
	$(BIN)/python benchmarks/speed.py $(ARGS)

docs: $(VENV)/.has-docs  ## build the manual in docs/_build/html, with warnings as errors
	$(BIN)/python -m sphinx -q -E -W --keep-going docs docs/_build/html

lint: $(VENV)/.has-lint  ## check style, types and the order of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

test-oldest: $(VENV)/.has-pip  ## run the tests on the oldest dependencies declared (Python 3.10 to 3.12)
	$(BIN)/python -m pip install -q uv
	$(PYTHON) -m venv --clear $(VENV)-oldest
	$(BIN)/uv pip install -q --python $(VENV)-oldest --resolution lowest-direct -e ".[test]"
	$(ONE_THREAD) $(VENV)-oldest/bin/python -m pytest -n auto $(ARGS)

test-install: $(VENV)/.has-test  ## install the last commit as a wheel and by git URL, and run the README
	$(PYTEST) -m install tests/test_examples.py $(ARGS)

clean:  ## remove the environments and everything built
	rm -rf $(VENV) $(VENV)-oldest build dist docs/_build fcqr.egg-info

$(VENV)/.has-pip:
	$(PYTHON) -m venv $(VENV)
	touch $@

$(VENV)/.has-fcqr: pyproject.toml setup.cfg | $(VENV)/.has-pip
	@echo "Installing fcqr and its dependencies in $(VENV); this takes about a minute."
	$(BIN)/python -m pip install -q --disable-pip-version-check --no-compile -e .
	touch $@

$(VENV)/.has-%: $(VENV)/.has-fcqr
	$(BIN)/python -m pip install -q --disable-pip-version-check --no-compile -e ".[$*]"
	touch $@
