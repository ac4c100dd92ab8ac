# Each target makes its own environment. MPI=openmpi uses Open MPI, in a second one.
PYTHON ?= python3
MPI ?= mpich
RANKS ?= 50
VENV := $(if $(filter mpich,$(MPI)),.venv,.venv-$(MPI))
BIN := $(VENV)/bin
MPIRUN := $(BIN)/mpirun $(if $(filter openmpi,$(MPI)),--oversubscribe --allow-run-as-root)

.PHONY: demo test test-openmpi test-slurm test-install lint bench quality study compiled clean

demo: compiled
	$(MPIRUN) -n $(RANKS) $(BIN)/python -m dvs_mpi

test: $(VENV)/has-test compiled
	$(BIN)/python -m pytest --numprocesses 2 $(TESTS)

test-openmpi:
	$(MAKE) test MPI=openmpi TESTS="tests/parallel tests/cli tests/scaling"

test-slurm: $(VENV)/has-test
	bash jobs/test-slurm.sh

test-install: $(VENV)/has-$(MPI)
	PYTHON=$(BIN)/python bash .ci/installs

lint: $(VENV)/has-lint $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench compiled
	$(BIN)/python benchmarks/speed.py $(PARTS)

quality: $(VENV)/has-bench
	$(MPIRUN) -n 2 $(BIN)/python benchmarks/quality.py

study: $(VENV)/has-$(MPI)
	$(MPIRUN) -n 2 $(BIN)/python -m dvs_mpi study

# Where Python may not write bytecode, every rank would compile the package anew.
compiled: $(VENV)/has-$(MPI)
	$(BIN)/python -m compileall -q dvs_mpi

clean:
	rm -rf .venv .venv-openmpi build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$(MPI),$*]"
	touch $@
