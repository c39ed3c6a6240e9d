# Every target first installs what is missing of Firedrake, PETSc and MUMPS.
RUN := $(CURDIR)/scripts/run
PRESET ?= direct

.PHONY: demo test quick lint paper bench bench-all check-install

demo:
	$(RUN) mpiexec -n 2 python examples/stokes.py -options_file petscrc/$(PRESET).opts

test:
	$(RUN) scripts/test tests

# The parts that need no Firedrake.
quick:
	$(RUN) scripts/test $(addprefix tests/,linalg systems inner method verdict strategy plugin)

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
	$(RUN) python benchmarks/pairs.py
	$(RUN) python benchmarks/iterative.py
	$(RUN) python benchmarks/sequences.py
	$(RUN) python benchmarks/scaling.py

check-install:
	$(RUN) scripts/check-install
