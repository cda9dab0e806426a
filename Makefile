# Each target first sets up what it needs in $(VENV); see scripts/setup-env.
VENV ?= .venv
MPIRUN ?= mpirun
PEERS ?= .venv-peers
PRECICE ?= .venv-precice
CONDA ?= $(shell command -v micromamba || command -v mamba || command -v conda || true)
LATEST ?= .venv-latest
MPICH ?= .venv-mpich
BIN := $(VENV)/bin
# An environment on conda-forge's stack has its own mpirun.
export PATH := $(abspath $(BIN)):$(PATH)
BUILD_INPUTS := pyproject.toml setup.py $(wildcard cython/* cython/*/*)

# Containers run as root, and laptops may have fewer cores than a test has ranks.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe
export OPENBLAS_NUM_THREADS := 1
# Packages are installed uncompiled; without a cache each process would compile them again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-rest test-serial test-slurm test-hosts test-mpich test-latest test-64
.PHONY: lint docs bench peers papers clean

demo: $(VENV)/.installed
	mkdir -p demo
	timeout 300 $(MPIRUN) -n 2 $(BIN)/hpcms demo -o demo/terrain.png

# `test` runs each test on one number of ranks, and `test-rest` runs it on the others. The two runs
# that need one core each go side by side, so neither may be bound to the first.
test: PART := --part=first
test-rest: PART := --part=rest
test test-rest: export OMPI_MCA_hwloc_base_binding_policy := none
test test-rest: export PRTE_MCA_hwloc_default_binding_policy := none
test test-rest: $(VENV)/.test
	@$(MAKE) --no-print-directory --jobs=2 PART=$(PART) test-serial test-on-1
	@$(MAKE) --no-print-directory --jobs=1 PART=$(PART) test-on-2 test-on-3

test-serial: $(VENV)/.test
	timeout 2400 $(BIN)/pytest -q $(PART) tests/serial

test-on-%: $(VENV)/.test
	timeout 2400 $(MPIRUN) -n $* $(BIN)/pytest -q $(PART) tests/collective

# It starts a SLURM of its own, on the loopback interface, and stops that again.
test-slurm: $(VENV)/.test
	@[ -x /usr/sbin/slurmctld ] || command -v slurmctld >/dev/null || \
		scripts/apt-install munge slurm-client slurmctld slurmd
	timeout 900 $(BIN)/pytest -q tests/slurm

# It makes two network namespaces, which reach each other and nothing else.
test-hosts: $(VENV)/.test
	timeout 900 $(BIN)/pytest -q -rs tests/hosts

# MPICH polls without a pause, so ranks that share a core must be told to sleep while they wait.
test-mpich: export MPIR_CVAR_CH4_PROGRESS_THROTTLE := 1
test-mpich: export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT := 100
test-mpich: export MPIR_CVAR_ENABLE_HEAVY_YIELD := 1
test-mpich:
	@STACK=conda CONDA_MPI=mpich $(MAKE) --no-print-directory test VENV=$(MPICH)

test-latest: $(LATEST)/constraints.txt
	@$(MAKE) --no-print-directory test VENV=$(LATEST)

# On Debian, PETSC_DIR chooses among the builds of petsc4py.
test-64: $(VENV)/.test
	scripts/apt-install libpetsc64-real-dev python3-petsc4py-64-real
	export PETSC_DIR=$$(echo /usr/lib/petscdir/petsc64-[0-9]*/*-real) && \
		$(BIN)/hpcms doctor | grep '64-bit indices' && $(MAKE) --no-print-directory test

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site
	@echo "The manual is in build/site/index.html"

# OPTIONS may name cases, --repeats N, --targets-only or --quick.
bench: $(VENV)/.test peers
	HPCMS_PEERS=$(PEERS) HPCMS_PRECICE=$(PRECICE) $(BIN)/python benchmarks/headline.py $(OPTIONS)

# The benchmarks go on without a peer that cannot be installed.
peers: $(VENV)/.test
	@$(MAKE) --no-print-directory $(PEERS)/.installed || echo "Cannot install the peers from PyPI."
	@$(MAKE) --no-print-directory $(PRECICE)/.installed || echo "Cannot install preCICE."
	@command -v gmt >/dev/null || scripts/apt-install gmt || echo "Cannot install GMT."

papers: $(VENV)/.test
	$(BIN)/python benchmarks/papers.py $(OPTIONS)

clean:
	rm -rf $(VENV) $(PEERS) $(PRECICE) $(LATEST) $(MPICH) build demo dist *.egg-info hpcms/_native/*.so

$(VENV)/.installed: $(BUILD_INPUTS)
	scripts/setup-env $(VENV)
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: $(VENV)/.installed
	$(BIN)/python scripts/install-extra.py $*
	touch $@

$(LATEST)/constraints.txt:
	scripts/setup-latest $(LATEST)

$(PEERS)/.installed: benchmarks/peers.txt | $(VENV)/.installed
	$(BIN)/python -m venv --clear $(PEERS)
	$(PEERS)/bin/pip install --quiet --disable-pip-version-check --requirement $<
	@# Tasmanian's wheel loses the links to its libraries.
	cd $(PEERS)/lib && for file in libtasmanian*.so.*.*; do \
		ln -sf $$file $${file%%.so*}.so; ln -sf $$file $${file%.*.*}; \
	done
	touch $@

# An environment that has preCICE already is used as it is.
$(PRECICE)/.installed:
	@[ -e $(PRECICE)/lib/libprecice.so ] || [ -n "$(CONDA)" ] || \
		{ echo "preCICE comes from conda-forge, which needs micromamba, mamba or conda."; exit 1; }
	[ -e $(PRECICE)/lib/libprecice.so ] || $(CONDA) create --yes --quiet \
		--prefix $(abspath $(PRECICE)) --override-channels --channel conda-forge precice=3.3 numpy
	touch $@
