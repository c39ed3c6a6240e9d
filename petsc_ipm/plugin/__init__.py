"""The parts put together, under PETSc's life cycle."""
