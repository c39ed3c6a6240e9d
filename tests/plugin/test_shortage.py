"""The memory at hand, and running out of it."""

import sys

import pytest
from mpi4py import MPI
from programs import ROOT, run

from petsc_ipm import memory

GB = 10**9
FILES = {
    "proc/meminfo": f"MemAvailable: {20 * GB // 1024} kB\nSwapFree: {64 * GB // 1024} kB\n",
    "proc/self/status": f"VmSize:\t{3 * GB // 1024} kB\nVmData:\t{2 * GB // 1024} kB\n",
    "proc/self/limits": "Max data size   unlimited   unlimited   bytes\n",
    "proc/self/cgroup": "4:memory:/job/step\n0::/job/step\n",
    "groups/job/step/memory.max": "max\n",
    "groups/job/memory.stat": f"anon {GB}\nanon_thp 7\nfile {5 * GB}\nshmem {2 * GB}\n",
    "groups/memory/job/memory.stat": f"rss 7\ntotal_cache {5 * GB}\ntotal_rss {GB}\ntotal_shmem {3 * GB}\n",
}
LIMITS = {
    "none, and swap does not count": ({}, 20),
    "memory.max": ({"groups/job/memory.max": f"{10 * GB}\n"}, 7),
    "memory.high": ({"groups/job/memory.max": f"{10 * GB}\n", "groups/job/memory.high": f"{8 * GB}\n"}, 5),
    "version 1": ({"groups/memory/job/memory.limit_in_bytes": f"{10 * GB}\n"}, 6),
    "ulimit -v": ({"proc/self/limits": f"Max address space   {4 * GB}   unlimited   bytes\n"}, 1),
    "ulimit -d": ({"proc/self/limits": f"Max data size   {4 * GB}   unlimited   bytes\n"}, 2),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Describe one in files such as Linux has."""

    def describe(files):
        for name, text in (FILES | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        monkeypatch.setattr(memory, "PROC", tmp_path / "proc")
        monkeypatch.setattr(memory, "GROUPS", tmp_path / "groups")

    return describe


@pytest.mark.parametrize("limit", LIMITS)
def test_each_limit_is_heeded(limit, machine):
    files, gigabytes = LIMITS[limit]
    machine(files)
    assert memory.memory_at_hand(MPI.COMM_WORLD) == pytest.approx(gigabytes * GB, abs=1024)


@pytest.mark.parallel(3)
def test_members_of_an_ensemble_share_their_node(machine):
    machine({})
    member = MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank // 2)
    assert memory.memory_at_hand(member) == pytest.approx(member.size / 3 * 20 * GB)
    assert memory.memory_at_hand(MPI.COMM_WORLD) == pytest.approx(20 * GB)


ENVIRONMENT = {"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}", "MALLOC_MMAP_THRESHOLD_": "65536"}  # Freed memory is returned.
PROGRAM = """
import resource, sys, warnings
import numpy as np
from dense import *
from grids import distributed, grid, saddle_matrix

def solver_on(cells):
    A, B = grid(cells)
    return Solver(distributed(saddle_matrix(A, B)), dict(word.split("=") for word in sys.argv[2:]))

solver_on(40)(np.ones(4800)), np.ones((300, 300)) @ np.ones((300, 300))  # which gives OpenBLAS its buffers
x, b = (solver := solver_on(200)).K.createVecs()
b.set(1.0)
warnings.simplefilter("ignore")
for megabytes in map(int, sys.argv[1].split(",")):
    size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (size + megabytes * 2**20, -1))
    try:
        solver.ksp.solve(b, x)
        outcome = solver.plugin.message or f"solved to {(b - solver.K * x).norm() / b.norm():.0e}"
    except (PETSc.Error, ValueError) as error:
        outcome = repr(error.__cause__ or error)
    resource.setrlimit(resource.RLIMIT_AS, (-1, -1))
    PETSc.Sys.Print("outcome:", outcome)
    solver.ksp.pc.reset(), solver.ksp.setOperators(solver.K)
"""


def outcomes(megabytes, *options, cwd, **keywords):
    """Return what came of a solve of 120,000 unknowns with so much to spare."""
    output = run(sys.executable, "-c", PROGRAM, megabytes, *options, cwd=cwd, env=ENVIRONMENT, **keywords)
    return [line.removeprefix("outcome: ") for line in output.splitlines() if line.startswith("outcome")] or output


def test_running_short_ends_in_another_method_or_a_clear_error(tmp_path):
    least, *others, most = outcomes("15,45,60,75,90,200", cwd=tmp_path)
    assert "Out of memory" in least and "solved to" in most
    assert all("solved to" in outcome or "memory" in outcome.replace("MemoryError", "") for outcome in others), others


def test_factors_that_were_asked_for_fail_for_want_of_memory_and_say_so(tmp_path):
    for outcome in outcomes("15,35,55", "pc_ipm_inner=direct", cwd=tmp_path):
        assert " of memory" in outcome, outcome


def test_allocation_that_fails_on_one_of_several_ranks_ends_the_job_with_its_cause(tmp_path):
    assert "Out of memory: an allocation failed" in outcomes(
        "3", "pc_ipm_inner=direct", cwd=tmp_path, ranks=2, fails=True
    )


ANALYSIS = """
import resource
from mpi4py import MPI
from petsc_ipm.preconditioners.factorisation import *
from grids import distributed, grid

matrix = distributed(grid(200)[0])
for megabytes in 13, 10, 7:
    solver = Factorisation(matrix, InnerOptions(), "lu", Ordering("AMF"))
    size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (size + megabytes * 2**20, -1))
    try:
        solver.analyse()
    except SolveFailure as failure:
        print(failure.trouble.value, failure)
        break
    resource.setrlimit(resource.RLIMIT_AS, (-1, -1))
"""


def test_analysis_that_runs_short_is_out_of_memory_and_not_broken(tmp_path):
    output = run(sys.executable, "-c", ANALYSIS, cwd=tmp_path, env=ENVIRONMENT)
    assert "out of memory MUMPS ran out of memory in its analysis (error -7)" in output
