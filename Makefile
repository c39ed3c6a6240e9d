# Every target first installs what is missing of Firedrake, PETSc and MUMPS.
RUN := $(CURDIR)/scripts/run
CLIENT := $(CURDIR)/scripts/run-client
PRESET ?= direct
# The tests that need no Firedrake.
CORE := $(addprefix tests/,linalg system preconditioners convergence iteration control plugin command)

.PHONY: demo test quick lint paper bench bench-all check-install check-clients check-builds

demo:
	$(RUN) mpiexec -n 2 python examples/stokes.py -options_file petscrc/$(PRESET).opts

test:
	$(RUN) scripts/test tests

quick:
	$(RUN) scripts/test $(CORE)

lint:
	$(RUN) python -m ruff check .
	$(RUN) python -m ruff format --check .
	$(RUN) python -m mypy
	$(RUN) lint-imports --no-cache

paper:
	$(RUN) mpiexec -n 2 python examples/hodge.py
	$(RUN) mpiexec -n 2 python examples/plate.py
	$(RUN) mpiexec -n 2 python examples/singular_vertex.py

bench:
	$(RUN) python benchmarks/direct.py P4-64

bench-all:
	$(RUN) python benchmarks/direct.py --ngsolve
	$(RUN) python benchmarks/regret.py
	$(RUN) python benchmarks/first_run.py
	$(RUN) python benchmarks/pairs.py
	$(RUN) python benchmarks/iterative.py
	$(RUN) python benchmarks/monolithic.py
	$(RUN) python benchmarks/sequences.py
	$(RUN) python benchmarks/scaling.py
	$(CLIENT) dolfinx python benchmarks/in_dolfinx.py

check-install:
	$(RUN) scripts/check-install

# Each client is installed at its first use. DOLFINx comes as a wheel, and needs no Firedrake.
# Its MPICH crawls on more ranks than cores.
check-clients:
	$(CLIENT) dolfinx scripts/test clients/test_dolfinx.py clients/test_installing.py
	TEST_RANKS=2 $(CLIENT) dolfinx-complex scripts/test clients/test_complex.py clients/test_complex_dolfinx.py $(CORE) \
		-k 'not (recent_petsc or suitesparse)'
	$(CLIENT) oldest-petsc scripts/test $(CORE) -k 'not recent_petsc'
	$(CLIENT) irksome scripts/test clients/test_irksome.py
	$(CLIENT) gadopt scripts/test clients/test_gadopt.py

# Each builds a further stack at its first use.
check-builds:
	PETSC_IPM_BUILD=complex $(RUN) scripts/test clients/test_complex.py clients/test_complex_firedrake.py $(CORE)
	PETSC_IPM_BUILD=int64 $(RUN) scripts/test tests
