# Every target first installs what is missing of Firedrake, PETSc and MUMPS.
RUN := $(CURDIR)/scripts/run
PRESET ?= direct

.PHONY: demo test lint paper bench bench-all check-install

demo:
	$(RUN) mpiexec -n 2 python examples/stokes.py -options_file petscrc/$(PRESET).opts

# The serial tests compile the kernels, two at a time, which the parallel ones then share.
# The problems are small, so optimising those kernels would cost more than it saves.
test: export PYOP2_CFLAGS ?= -O0
test:
	$(RUN) python -m pytest -q -n 2 --dist worksteal -m "not parallel or parallel[1]"
	$(RUN) mpiexec -n 1 python -m pytest -q -m "parallel[3]" : -n 2 python -m pytest -qq --disable-warnings -m "parallel[3]"
	$(RUN) mpiexec -n 1 python -m pytest -q -m "parallel[2]" : -n 1 python -m pytest -qq --disable-warnings -m "parallel[2]"

lint:
	$(RUN) python -m ruff check .
	$(RUN) python -m ruff format --check .
	$(RUN) python -m mypy

paper:
	$(RUN) mpiexec -n 2 python examples/hodge.py
	$(RUN) mpiexec -n 2 python examples/plate.py
	$(RUN) mpiexec -n 2 python examples/singular_vertex.py

bench:
	$(RUN) python benchmarks/direct.py P4-64

bench-all:
	$(RUN) python benchmarks/direct.py --ngsolve
	$(RUN) python benchmarks/pairs.py
	$(RUN) python benchmarks/scaling.py

check-install:
	$(RUN) scripts/check-install
