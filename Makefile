PYTHON ?= python3
# For test-gpu and bench-gpu: the major version of CUDA that your driver supports.
CUDA ?= 12
BIN = .venv/bin
INSTALL = -m pip install --quiet --no-compile --disable-pip-version-check
# CuPy and NVRTC, to compile the kernels with no GPU. They have wheels for Linux only.
ifeq ($(shell uname),Linux)
COMPILER = "cupy-cuda13x>=14.2,<15" "cuda-toolkit[nvrtc]==13.*"
endif

.PHONY: demo test test-gpu bench bench-gpu notebooks

demo: .venv/base
	$(BIN)/rcgls demo

test: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto -m slow
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=.venv/bounds-checked $(BIN)/pytest -q -n auto -m "not slow"

test-gpu: .venv-cuda$(CUDA)/dev
	.venv-cuda$(CUDA)/bin/pytest -q --gpu -m "not slow"
	.venv-cuda$(CUDA)/bin/rcgls doctor

bench: .venv/dev
	$(BIN)/python $(INSTALL) snapml || echo "Snap ML has no wheel here, so it is left out."
	$(BIN)/python -m benchmarks.speed $(ARGS)

bench-gpu: .venv-cuda$(CUDA)/dev
	.venv-cuda$(CUDA)/bin/python -m benchmarks.speed --gpu $(ARGS)

notebooks: .venv/dev
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute --inplace notebooks/*.ipynb

.venv/base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) -e .
	touch $@

.venv/dev: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) -e ".[dev]" $(COMPILER) $(ALSO)
	touch $@ .venv/base

.venv-cuda%/dev: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python $(INSTALL) -e ".[dev,cuda$*]"
	touch $@
