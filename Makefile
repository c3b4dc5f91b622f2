# `make` runs the study and `make test` checks it. Both set up .venv first if they must.
# PYTHON only installs uv, which finds or downloads the version in .python-version.
PYTHON ?= python3
# PySAM has no wheel for a later Python. The value is a version or an interpreter's path.
PYSAM_PYTHON ?= 3.13
PYTHON_VERSION := $(shell cat .python-version)
UV := .venv-uv/bin/uv
BIN := .venv/bin
PEERS := .venv-peers
PYSAM := .venv-pysam
# DVC's stages call `collectorlab` by name.
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: all install lab rerun accept test test-quick test-wheel lint reference bench ready

all: ready
	$(BIN)/dvc repro

rerun: ready
	$(BIN)/dvc repro --force

# Make the current results those that the notebooks store and that nbval expects.
accept: all
	$(BIN)/collectorlab study accept
	$(BIN)/dvc commit --force

# Open the notebooks that `make` runs.
lab: ready
	$(BIN)/dvc repro clean
	$(BIN)/jupyter lab notebooks/start_here.ipynb --ServerApp.root_dir=.

test: ready
	$(BIN)/dvc repro clean
	$(BIN)/pytest -n auto --nbval notebooks tests

# Without the notebooks, the example plants' years and the other tests that take seconds each.
test-quick: install
	$(BIN)/pytest -n auto -m "not slow"

# The main commands, from a wheel without extras, installed as the README says.
test-wheel: | $(UV)
	.ci/main-commands $(UV)

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports
	$(BIN)/mypy

reference: install
	$(BIN)/python docs/write_reference.py

bench: ready $(PEERS)/installed $(PYSAM)/installed
	$(BIN)/dvc repro fetch
	$(BIN)/python benchmarks/run.py $(PEERS)/bin/python $(PYSAM)/bin/python $(ONLY)

install: .venv/installed

# DVC wants a git repository, which a downloaded zip is not. It also ignores a misspelt section.
ready: install
	@test -e .git || $(BIN)/dvc config --local core.no_scm true
	@$(BIN)/collectorlab study params

# pyenv applies .python-version inside the checkout, and fails if it lacks that version: hence `cd /`.
$(UV):
	cd / && $(PYTHON) -m venv --clear "$(CURDIR)/.venv-uv"
	.venv-uv/bin/python -m pip install --quiet uv

# The stamp comes last, so an install that was killed is done again.
.venv/installed: requirements.lock pyproject.toml .python-version | $(UV)
	$(BIN)/python --version 2>/dev/null | grep -qF "Python $(PYTHON_VERSION)." || \
		$(UV) venv --quiet --clear --python $(PYTHON_VERSION) .venv
	$(UV) pip install --quiet --python .venv --compile-bytecode -r requirements.lock
	$(UV) pip install --quiet --python .venv --no-deps --editable .
	touch $@

$(PEERS)/installed: benchmarks/peers.txt .python-version | $(UV)
	$(UV) venv --quiet --clear --python $(PYTHON_VERSION) $(@D)
	$(UV) pip install --quiet --python $(@D) --compile-bytecode -r $<
	touch $@

$(PYSAM)/installed: benchmarks/pysam.txt | $(UV)
	$(UV) venv --quiet --clear --python $(PYSAM_PYTHON) $(@D)
	$(UV) pip install --quiet --python $(@D) --compile-bytecode -r $<
	touch $@
