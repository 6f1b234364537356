# Each target makes the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Where test-lowest and test-newest keep their environments, and what they install and run on.
ENVS ?= build
EXTRAS ?= dev,spark
BROKER := noida-db==0.2.3
NEWEST_PYTHON ?= $(or $(shell pyenv prefix 3 2>/dev/null),python3)

.PHONY: help demo test test-lowest test-newest lint bench bench-spark crash-test soak docker-test wheel

help:
	@echo "make demo         stream the 2013 New York flights through the service, and fit them month by month"
	@echo "make test         ruff, mypy, import-linter and pytest"
	@echo "make test-lowest  pytest on the lowest versions that pyproject.toml allows"
	@echo "make test-newest  pytest on the newest Python, with our own deprecations as errors"
	@echo "make bench        each speed case beside its baseline (10 to 16 minutes)"
	@echo "make bench-spark  50M events beside Spark's own pivot and MLlib (needs Java)"
	@echo "make crash-test   200 kills while following sources (needs PostgreSQL), and 200 under writers"
	@echo "make soak         10 minutes of 32 writers and queries"
	@echo "make docker-test  build the image, and restart it on one volume"
	@echo "make wheel        build the wheel into dist/"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@

# A stand-in for Kafka. Without it, the tests of following a topic are skipped.
$(VENV)/installed-broker: | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(BROKER)
	@touch $@

demo: $(VENV)/installed-demo
	$(BIN)/python examples/flights.py

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Kernels and bytecode are compiled first, or every test process would compile them for itself.
# Huge pages cost more to touch in a virtual machine than short tests gain from them.
define run-tests
$(1)/python -m compileall -q sketchcore service clients
$(1)/python -c "from sketchd import _server; _server.warm_up()"
NUMPY_MADVISE_HUGEPAGE=0 $(1)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder $(PYTEST_FLAGS)
endef

test: lint
	$(call run-tests,$(BIN))

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet "uv>=0.5"

# Given a name, a Python and a resolution. Versions are resolved afresh each time.
define install-apart
test -d $(ENVS)/$(1) || $(BIN)/uv venv --quiet --seed --python $(2) $(ENVS)/$(1)
$(BIN)/uv pip install --quiet --python $(ENVS)/$(1) --upgrade --resolution $(3) --editable ".[$(EXTRAS)]" $(BROKER)
endef

# Two versions of numba would overwrite each other's kernels. uv leaves bytecode to the first import.
test-lowest test-newest: export SKETCHD_CACHE_DIR = $(abspath $(ENVS))/$(@:test-%=%)/kernels
test-lowest test-newest: export PYTHONDONTWRITEBYTECODE =

test-lowest: $(BIN)/uv
	$(call install-apart,lowest,$(BIN)/python,lowest-direct)
	$(ENVS)/lowest/bin/python -m tests.support.bounds
	$(call run-tests,$(ENVS)/lowest/bin)

STRICT := PYTHONPATH="$(CURDIR)/tests/support/strict" PYTEST_PLUGINS=sitecustomize

test-newest: $(BIN)/uv
	$(call install-apart,newest,$(NEWEST_PYTHON),highest)
	$(call run-tests,$(STRICT) $(ENVS)/newest/bin)

bench: $(VENV)/installed-bench $(VENV)/installed-broker
	$(BIN)/python -m benchmarks

bench-spark: $(VENV)/installed-bench $(VENV)/installed-spark
	$(BIN)/python -m benchmarks.spark

crash-test: $(VENV)/installed-bench $(VENV)/installed-broker
	$(BIN)/python -m benchmarks.crashes

soak: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks.soak

docker-test: $(VENV)/installed-dev
	$(BIN)/python -m tests.docker.check

wheel: $(VENV)/installed-dev
	$(BIN)/python -m build --wheel
