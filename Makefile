PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# PINS may name a file of pip constraints.
INSTALL := $(BIN)/pip install -q $(if $(PINS),-c $(PINS))

# gmsh links to these even when it draws nothing.
GMSH_LIBRARIES := libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1 libxrender1 \
	libxfixes3 libfontconfig1
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
APT := $(SUDO) apt-get update -qq && $(SUDO) apt-get install -qq -y --no-install-recommends
# gmsh has no wheel for Linux on ARM, so Debian's package serves there.
LINUX_ARM := $(filter Linux-aarch64,$(shell uname -s)-$(shell uname -m))

# The quick tests take one core each. The slow ones keep the library's threads.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# glibc would return freed arrays to the system, and fault their pages in again.
KEEP_HEAP := MALLOC_TRIM_THRESHOLD_=1000000000 MALLOC_MMAP_THRESHOLD_=33554432

.PHONY: validate test test-slow lint gallery gmsh

validate: $(VENV)/installed gmsh
	$(BIN)/fem-embed validate

# Many tests start a Python, so the package is compiled first.
test: $(VENV)/installed-dev gmsh
	$(BIN)/python -m compileall -q fem_embed testbed
	$(ONE_THREAD) $(KEEP_HEAP) $(BIN)/pytest -n logical --maxprocesses 4 --dist worksteal -m "not slow"

test-slow: $(VENV)/installed-dev gmsh
	$(BIN)/pytest -n 2 --dist worksteal -m slow

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

gallery: $(VENV)/installed-dev gmsh
	cd docs/gallery && for script in ../../examples/*.py; do \
		$(abspath $(BIN))/python $$script --full || exit 1; done

gmsh: $(VENV)/installed
	@$(BIN)/python -c "import gmsh" 2>/dev/null || { \
		echo "Installing the system libraries that gmsh needs"; \
		$(APT) $(if $(LINUX_ARM),python3-gmsh,$(GMSH_LIBRARIES)); }

$(BIN)/python:
	$(PYTHON) -m venv $(if $(LINUX_ARM),--system-site-packages) $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(INSTALL) -e .
	$(if $(LINUX_ARM),$(BIN)/pip install -q --no-deps pygmsh)
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(INSTALL) -e ".[dev]"
	touch $@
