PYTHON ?= python3
DATA ?= ../shared/data
BIN := .venv/bin
export EDGE_RUL_DATA ?= $(abspath $(DATA))
# Of accuracy, and quick enough for CI. The longest come first, as two run at a time.
FLOORS := events field shelf partial losses agreement faults columns fleet_learning service real_logs
BENCHMARKS := $(FLOORS) shift accuracy starter few_cells ablation capacity curves channels kernels inference monitor reading fleet

.PHONY: demo test lint test-device test-base-install test-engines test-robot typecheck-tensorrt floors benchmarks starter ocv-families system-packages

demo: .venv/train
	$(BIN)/edge-rul demo

test: .venv/dev system-packages
	$(BIN)/pytest -n 2 --dist worksteal

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Far too slow for `make test`. CI runs the first three.
test-device: test-base-install test-engines test-robot
	device_tests/emulated_orin
	device_tests/virtual_machine

test-base-install: .venv/dev system-packages
	device_tests/base_install

test-engines: .venv/dev
	$(BIN)/python -m pip install --quiet --no-deps tensorrt-rtx-cu12-libs tensorrt-rtx-cu12-bindings
	$(BIN)/python device_tests/build_engines.py

test-robot: .venv/dev system-packages
	device_tests/ros
	$(BIN)/pytest -q device_tests/leak_to_firmware.py

typecheck-tensorrt: .venv/dev
	$(BIN)/python .ci/tensorrt_api.py

floors: .venv/dev
	OMP_NUM_THREADS=1 $(MAKE) --jobs 2 --keep-going --output-sync $(FLOORS:%=benchmark-%)

benchmarks: .venv/dev
	$(MAKE) --keep-going $(BENCHMARKS:%=benchmark-%)

benchmark-%: .venv/dev
	$(BIN)/python -m benchmarks.$*

starter: .venv/train
	$(BIN)/python -m edge_rul.training.starter $(EDGE_RUL_DATA)

ocv-families: .venv/train
	$(BIN)/python -m edge_rul.training.ocv_families $(EDGE_RUL_DATA)

system-packages:
	@.ci/system-packages

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/train .venv/dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[$(@F)]"
	touch $@
