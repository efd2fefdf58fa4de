PYTHON ?= python3
# For test-gpu and bench-gpu: the major version of CUDA that your driver supports.
CUDA ?= 12
BIN = .venv/bin
GPU_BIN = .venv-cuda$(CUDA)/bin
PYTEST = $(BIN)/pytest -q -n auto --dist worksteal
INSTALL = -m pip install --quiet --no-compile --disable-pip-version-check
# CuPy and NVRTC, with which the GPU tests run on the host.
ifeq ($(shell uname -sm),Linux x86_64)
HOST_CUPY = "cupy-cuda13x>=14.2,<14.3" "cuda-toolkit[nvrtc,cudart,cccl]==13.*"
endif
QUICK = rcgls_gpu tests/test_project.py tests/cli tests/planning tests/problems \
  tests/methods/test_paper.py tests/driver/test_solve.py
BENCHMARKS = speed first_process survey jobs structured kernels kinds

.PHONY: demo lint check test test-gpu docs notebooks bench bench-gpu predict-gpu

demo: .venv/base
	$(BIN)/rcgls demo

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check: lint
	$(BIN)/lint-imports
	$(PYTEST) -m "not slow and not gpu" --backends numpy,csr,strict $(QUICK)

test: lint docs
	$(PYTEST) -m slow
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=.venv/bounds-checked $(PYTEST) -m "not slow"

test-gpu: .venv-cuda$(CUDA)/dev
	$(GPU_BIN)/rcgls doctor
	$(GPU_BIN)/pytest -q --gpu -m gpu

docs: .venv/dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

notebooks: .venv/dev
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute --inplace notebooks/*.ipynb

bench: $(if $(ARGS),bench-speed,$(BENCHMARKS:%=bench-%))

bench-gpu: .venv-cuda$(CUDA)/dev
	$(GPU_BIN)/python $(INSTALL) cuml-cu$(CUDA) || echo "cuML did not install, so it is left out."
	$(GPU_BIN)/python -m benchmarks.gpu $(ARGS)

bench-%: .venv/peers
	$(BIN)/python -m benchmarks.$* $(ARGS)

predict-gpu: .venv/dev
	$(BIN)/python -m tests.hostcupy benchmarks.cost_model

.venv/base: pyproject.toml
	@echo "Installing rcgls-gpu, NumPy, SciPy and Numba into .venv. This takes about a minute."
	$(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) -e .
	touch $@

.venv/dev: pyproject.toml
	@echo "Installing the development tools into .venv. This takes a few minutes."
	$(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) -e ".[dev]" $(HOST_CUPY) $(ALSO)
	touch $@ .venv/base

.venv/peers: .venv/dev
	for peer in snapml scikit-learn-intelex; do \
	  $(BIN)/python $(INSTALL) $$peer || echo "$$peer has no wheel here, so it is left out."; \
	done
	touch $@

.PRECIOUS: .venv-cuda%/dev
.venv-cuda%/dev: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python $(INSTALL) -e ".[dev,cuda$*]"
	touch $@
