# Each target makes its own environment. MPI=openmpi uses Open MPI, in a second one.
PYTHON ?= $(shell command -v python$$(cat .python-version) || echo python3)
# adelie, a peer in the benchmarks, needs NumPy 1, which has no build for a later Python than 3.12.
ADELIE_PYTHON ?= python3.12
MPI ?= mpich
RANKS ?= 50
VENV := $(if $(filter mpich,$(MPI)),.venv,.venv-$(MPI))
BIN := $(VENV)/bin
MPIRUN := $(BIN)/mpirun $(if $(filter openmpi,$(MPI)),--oversubscribe --allow-run-as-root)

KERNEL_SOURCES := setup.py $(wildcard dvs_mpi/matrix/*.[ch])
# A Python expression, for the environment's own interpreter to print.
ask = $$($(BIN)/python -c 'import sysconfig; print($(1))')
KERNEL = _kernel$(call ask,sysconfig.get_config_var("EXT_SUFFIX"))
SANITIZED := build/sanitized
COMMA := ,

.PHONY: demo test test-openmpi test-slurm test-hosts test-install test-sanitized lint bench bench-hosts quality study compiled clean

demo: compiled
	$(MPIRUN) -n $(RANKS) $(BIN)/python -m dvs_mpi

test: $(VENV)/has-test compiled
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(TESTS)

test-openmpi:
	$(MAKE) test MPI=openmpi TESTS="tests/parallel tests/cli tests/scaling"

test-slurm: $(VENV)/has-test
	bash jobs/test-slurm.sh

test-hosts: $(VENV)/has-test compiled
	bash tests/hosts/isolated $(BIN)/python -m pytest tests/hosts $(TESTS)

test-install: $(VENV)/has-$(MPI)
	PYTHON=$(BIN)/python bash .ci/installs

# The kernel's tests, on a copy of the package whose C checks addresses and undefined behaviour.
# Its AVX-512 loops are compiled to plain instructions, so that they run on any x86 processor.
test-sanitized: $(VENV)/has-test
	rm -rf $(SANITIZED) && mkdir -p $(SANITIZED) && cp -r dvs_mpi $(SANITIZED)
	$(CC) -shared -fPIC -O1 -g1 -Wall -Werror -Wno-psabi -DEMULATE_AVX512 \
		-fsanitize=address,undefined -fno-sanitize-recover=all \
		-I"$(call ask,sysconfig.get_path("include"))" dvs_mpi/matrix/_kernel.c \
		-o $(SANITIZED)/dvs_mpi/matrix/$(KERNEL)
	cd $(SANITIZED) && ASAN_OPTIONS=detect_leaks=0 DVS_MPI_KERNEL=portable \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so.6)" \
		$(CURDIR)/$(BIN)/python -m pytest --capture=sys $(CURDIR)/tests/matrix/test_kernels.py

lint: $(VENV)/has-lint,test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench .venv-adelie/has-adelie compiled
	$(BIN)/python benchmarks/speed.py $(PARTS)

bench-hosts: compiled
	bash tests/hosts/isolated $(BIN)/python benchmarks/hosts.py

quality: $(VENV)/has-bench $(VENV)/has-test .venv-adelie/has-adelie
	$(MPIRUN) -n 2 $(BIN)/python benchmarks/quality.py
	$(MPIRUN) -n 2 $(BIN)/python benchmarks/trust.py
	$(MPIRUN) -n 2 $(BIN)/python benchmarks/reported_fit.py
	$(MPIRUN) -n 2 $(BIN)/python benchmarks/safeguards.py needed
	$(MPIRUN) -n 2 $(BIN)/python benchmarks/false_discoveries.py
	$(MPIRUN) -n 2 $(BIN)/python benchmarks/dependence.py
	$(MPIRUN) -n 2 $(BIN)/python benchmarks/inflation.py
	$(MPIRUN) -n 2 $(BIN)/python benchmarks/families.py
	$(MPIRUN) -n 2 $(BIN)/python benchmarks/real_tables.py
	$(MPIRUN) -n 2 $(BIN)/python benchmarks/cox.py
	$(BIN)/python benchmarks/coxnet.py
	$(BIN)/python benchmarks/survset.py
	$(BIN)/python benchmarks/cohort.py
	$(BIN)/python benchmarks/prediction.py
	$(BIN)/python benchmarks/pairs.py

study: $(VENV)/has-$(MPI)
	$(MPIRUN) -n 2 $(BIN)/python -m dvs_mpi study

# Where Python may not write bytecode, every rank would compile the package anew.
compiled: $(VENV)/has-$(MPI)
	$(BIN)/python -m compileall -q dvs_mpi

clean:
	rm -rf .venv .venv-openmpi .venv-adelie build dist *.egg-info dvs_mpi/matrix/*.so
	rm -rf .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.venv-adelie/has-adelie:
	$(ADELIE_PYTHON) -m venv .venv-adelie
	.venv-adelie/bin/python -m pip install --quiet adelie==1.1.52 "numpy<2"
	touch $@

# Installing compiles the kernel. The old one goes first, or it would hide a failed build.
# Extras that are joined by commas, as in has-lint,test, share one installation.
$(VENV)/has-%: pyproject.toml $(KERNEL_SOURCES) | $(BIN)/python
	rm -f dvs_mpi/matrix/$(KERNEL)
	$(BIN)/python -m pip install --quiet --editable ".[$(MPI),$*]"
	touch $@ $(addprefix $(VENV)/has-,$(MPI) $(subst $(COMMA), ,$*))
