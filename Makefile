PYTHON ?= python3
# For test-gpu and bench-gpu: the major version of CUDA that your driver supports.
CUDA ?= 12
BIN = .venv/bin
GPU_BIN = .venv-cuda$(CUDA)/bin
# Idle BLAS threads must not spin on the cores of the other test processes.
PYTEST = OPENBLAS_THREAD_TIMEOUT=10 OMP_WAIT_POLICY=PASSIVE $(BIN)/pytest -q -n auto --dist worksteal
INSTALL = -m pip install --quiet --no-compile --disable-pip-version-check
# CuPy and NVRTC, with which the GPU tests run on the host.
ifeq ($(shell uname -sm),Linux x86_64)
HOST_CUPY = "cupy-cuda13x>=14.2,<14.3" "cuda-toolkit[nvrtc,cudart,cccl]==13.*"
endif
# The sanitizers' build is loaded in a way that only Linux has.
SANITIZE = $(if $(filter Linux,$(shell uname -s)),ON,OFF)
QUICK = rcgls_gpu tests/test_project.py tests/cli tests/planning tests/problems \
  tests/methods/test_paper.py tests/driver/test_solve.py
SANITIZED = --backends fortran-kernels,csr-kernels \
  tests/backends/test_native.py tests/backends/test_kernels.py tests/methods \
  tests/problems/test_inputs.py tests/direct/test_moments.py
KERNELS = $(wildcard backends/cpu_kernels/*)
BENCHMARKS = speed first_process survey jobs structured kernels kinds streaming tables encoding

.PHONY: demo lint check kernels test sanitize test-gpu docs notebooks bench bench-gpu predict-gpu

demo: .venv/base
	$(BIN)/rcgls demo

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check: lint .venv/kernels
	$(BIN)/lint-imports
	$(PYTEST) -m "not slow and not gpu" --backends numpy,csr,strict $(QUICK)

test: lint docs .venv/kernels
	$(PYTEST)
ifeq ($(SANITIZE),ON)
	$(MAKE) sanitize
endif

# Python itself is not built with the sanitizers, so their runtime has to be loaded first.
sanitize: .venv/kernels
	RCGLS_KERNELS=sanitized ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	$(PYTEST) --capture=sys -m "not slow and not gpu" $(SANITIZED)

kernels: .venv/kernels

test-gpu: .venv-cuda$(CUDA)/dev
	$(GPU_BIN)/rcgls doctor
	$(GPU_BIN)/pytest -q --gpu -m gpu

docs: .venv/dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

notebooks: .venv/kernels
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute --inplace notebooks/*.ipynb

bench: $(if $(ARGS),bench-speed,$(BENCHMARKS:%=bench-%))

bench-gpu: .venv-cuda$(CUDA)/dev
	$(GPU_BIN)/python $(INSTALL) cuml-cu$(CUDA) || echo "cuML did not install, so it is left out."
	$(GPU_BIN)/python -m benchmarks.gpu $(ARGS)

bench-%: .venv/peers .venv/kernels
	$(BIN)/python -m benchmarks.$* $(ARGS)

predict-gpu: .venv/kernels
	$(BIN)/python -m tests.hostcupy benchmarks.cost_model

.venv/base: pyproject.toml $(KERNELS)
	@echo "Building rcgls-gpu and installing it into .venv. This takes about two minutes."
	$(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) -e .
	touch $@

.venv/dev: pyproject.toml
	@echo "Installing the development tools into .venv. This takes a few minutes."
	$(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) -e ".[dev]" -Cwheel.cmake=false $(HOST_CUPY) $(ALSO)
	touch $@

# An editable install that recompiles only what has changed, and stops at a warning.
.venv/kernels: .venv/dev $(KERNELS)
	@echo "Compiling the CPU kernels."
	PATH="$(CURDIR)/$(BIN):$$PATH" RCGLS_REQUIRE_KERNELS=1 \
	$(BIN)/python $(INSTALL) --no-build-isolation --no-deps -e . -Cbuild-dir=build/kernels \
	  -Ccmake.define.RCGLS_WERROR=ON -Ccmake.define.RCGLS_SANITIZED=$(SANITIZE)
	touch $@ .venv/base

.venv/peers: .venv/dev
	for peer in snapml scikit-learn-intelex; do \
	  $(BIN)/python $(INSTALL) $$peer || echo "$$peer has no wheel here, so it is left out."; \
	done
	touch $@

.PRECIOUS: .venv-cuda%/dev
.venv-cuda%/dev: pyproject.toml $(KERNELS)
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python $(INSTALL) -e ".[dev,cuda$*]"
	touch $@
