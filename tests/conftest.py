import gc

import pytest


@pytest.fixture(autouse=True)
def form_route(monkeypatch):
    """Let a problem that is small enough for a dense solve take the route of a large one, until this is undone."""
    monkeypatch.setattr("petsc_ipm.system.source.WORTH_KERNELS", 0)
    return monkeypatch


@pytest.fixture
def dear_factors(monkeypatch):
    """Let a problem that is small enough for a dense solve cost what a large one does."""
    monkeypatch.setattr("petsc_ipm.control.ranking.SMALL", 0)
    monkeypatch.setattr("petsc_ipm.preconditioners.costs.MORE_KERNELS", 0)
    monkeypatch.setattr("petsc_ipm.preconditioners.costs.DENSE_FLOP", 10)


def pytest_collection_finish():
    # Compiling kernels sets off the garbage collector all the time; spare it the imported modules.
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)
