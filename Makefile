PYTHON ?= python3
DATA ?= ../shared/data
BIN := .venv/bin
export EDGE_RUL_DATA ?= $(abspath $(DATA))
BENCHMARKS := accuracy starter capacity channels kernels inference monitor reading

.PHONY: demo test lint test-device typecheck-tensorrt benchmarks starter system-packages

demo: .venv/train
	$(BIN)/edge-rul demo

test: .venv/dev system-packages
	$(BIN)/pytest -n 2 --dist worksteal

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The wheel with only its base dependencies, on the oldest Python, outside the checkout.
test-device: .venv/dev
	.ci/device

typecheck-tensorrt: .venv/dev
	$(BIN)/python .ci/tensorrt_api.py

benchmarks: .venv/dev
	status=0; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || status=1; done; exit $$status

starter: .venv/train
	$(BIN)/python -m edge_rul.training.starter $(EDGE_RUL_DATA)

system-packages:
	@.ci/system-packages

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/train .venv/dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[$(@F)]"
	touch $@
