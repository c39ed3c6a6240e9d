"""The events that the solver adds to ``-log_view``."""

from petsc4py import PETSc


def event(name: str) -> PETSc.LogEvent:
    """Return a context manager that logs to ``IPM<name>``, registering it on first use."""
    return PETSc.Log.Event("IPM" + name)
