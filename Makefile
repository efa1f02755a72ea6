# Each target first makes .venv. PyTorch is pinned here only; the package accepts a range.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q --dist worksteal

.PHONY: example test test-fast test-gpu lint pytest benchmarks

example: .venv/examples
	$(BIN)/python examples/quickstart.py

test: .venv/dev
	$(MAKE) --jobs 2 lint pytest

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: .venv/dev
	$(PYTEST) -n 2

test-fast: .venv/dev
	$(PYTEST) -n auto --ignore tests/frameworks --ignore tests/documentation

test-gpu: .venv/dev
	$(PYTEST) -n 4 tests/devices --device cuda

benchmarks: .venv/benchmarks
	$(BIN)/python -m benchmarks.speed

# One stamp for each extra of setup.cfg.
.venv/%: setup.cfg
	test -d $(BIN) || $(PYTHON) -m venv --upgrade-deps .venv
	$(BIN)/pip install --quiet --no-compile torch==2.13.0 --editable ".[$*]"
	touch $@
