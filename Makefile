# Each target makes the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: help demo test lint bench bench-spark crash-test soak docker-test wheel

help:
	@echo "make demo         stream the 2013 New York flights through the service, and fit them"
	@echo "make test         ruff, mypy, import-linter and pytest"
	@echo "make bench        each speed case beside its baseline (about 10 minutes)"
	@echo "make bench-spark  50M events beside Spark's own pivot and MLlib (needs Java)"
	@echo "make crash-test   200 kills under concurrent writers"
	@echo "make soak         10 minutes of 32 writers and queries"
	@echo "make docker-test  build the image, and restart it on one volume"
	@echo "make wheel        build the wheel into dist/"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@

demo: $(VENV)/installed-demo
	$(BIN)/python examples/flights.py

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The kernels are compiled first, or every test process would compile them for itself.
test: lint
	$(BIN)/python -c "from sketchd import _server; _server.warm_up()"
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder $(PYTEST_FLAGS)

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks

bench-spark: $(VENV)/installed-bench $(VENV)/installed-spark
	$(BIN)/python -m benchmarks.spark

crash-test: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks.crashes

soak: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks.soak

docker-test: $(VENV)/installed-dev
	$(BIN)/python -m tests.docker.check

wheel: $(VENV)/installed-dev
	$(BIN)/python -m build --wheel
