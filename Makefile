# Each target sets up what it needs in $(VENV), at the versions in constraints.txt.
PYTHON ?= python3
VENV ?= .venv

BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt --editable
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# Lets glibc reuse the memory of large arrays, in place of asking the kernel for each anew.
KEEP_MEMORY := MALLOC_MMAP_THRESHOLD_=1000000000 MALLOC_TRIM_THRESHOLD_=2000000000

.PHONY: help demo test test-lowest lint docs options tutorials picture tank
.NOTPARALLEL:

help:  ## List these targets
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/make \1: \2/p' Makefile

demo: $(VENV)/.installed  ## Study the paper's oscillator, beside brute force
	$(BIN)/botorch-extreme demo --directory demo_results

# Three processes keep two cores busy, since many tests wait for a solver or a server. The package
# is compiled first, since each child process would do it anew where Python writes no bytecode.
test: lint  ## Run ruff, mypy and pytest
	$(BIN)/python -m compileall -q botorch_extreme
	$(ONE_THREAD) $(KEEP_MEMORY) $(BIN)/python -m pytest --numprocesses 3 --dist loadfile

test-lowest:  ## Run pytest at the lowest versions that pyproject.toml allows
	$(PYTHON) -m venv $(VENV)-lowest
	$(PYTHON) scripts/lowest.py > $(VENV)-lowest/constraints.txt
	$(VENV)-lowest/bin/python -m pip install -c $(VENV)-lowest/constraints.txt --editable '.[dev]'
	$(ONE_THREAD) $(VENV)-lowest/bin/python -m pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/.installed-dev  ## Run ruff and mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	MYPY_NUM_WORKERS=2 $(BIN)/mypy

docs: $(VENV)/.installed-dev  ## Build the manual into site/
	$(BIN)/mkdocs build --strict

options: $(VENV)/.installed  ## Remake the manual's table of options
	$(BIN)/python scripts/options_page.py

tutorials: $(VENV)/.installed-dev  ## Remake the notebooks from their scripts, with outputs
	$(ONE_THREAD) $(BIN)/python scripts/run_tutorials.py

picture: $(VENV)/.installed-dev demo  ## Remake the README's picture, with Chromium
	$(BIN)/python scripts/screenshot.py demo_results/oscillator.html docs/images/oscillator.png

tank:  ## Check the particle tank against linear theory; it compiles PySPH, in an environment of its own
	$(MAKE) VENV=$(VENV)-sph $(VENV)-sph/.installed-sph
	$(ONE_THREAD) $(VENV)-sph/bin/python -m benchmarks.tank_checks

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo 'Python 3.11 or later is needed. Name one: make PYTHON=python3.11 ...'; exit 1; }
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

$(VENV)/.installed: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	$(INSTALL) .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	$(INSTALL) '.[dev]'
	touch $@ $(VENV)/.installed

$(VENV)/.installed-sph: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	$(INSTALL) '.[sph]'
	touch $@ $(VENV)/.installed
