"""``python -m petsc_ipm``: reading a saved system, and trying the solver on it."""
