"""The check that petsc4py is there and recent enough, which pip cannot make."""

import re
import sys

OLDEST_PETSC4PY = 3, 20


def require_petsc4py() -> None:
    """Raise an `ImportError` that says what to do, unless petsc4py will serve. This does not start PETSc."""
    needs = "petsc_ipm needs petsc4py {}.{} or later".format(*OLDEST_PETSC4PY)
    last_resort = "To have pip compile PETSc and petsc4py, install petsc-ipm with its extra: pip install '.[petsc4py]'."
    try:
        import petsc4py
    except ModuleNotFoundError as error:
        if error.name != "petsc4py":
            raise
        raise ModuleNotFoundError(
            f"{needs}, and {sys.executable} finds none. Activate the environment of your Firedrake or DOLFINx. If "
            f"PETSc was configured --with-petsc4py, add $PETSC_DIR/$PETSC_ARCH/lib to PYTHONPATH. {last_resort}",
            name="petsc4py",
        ) from None
    if tuple(map(int, re.findall(r"\d+", petsc4py.__version__)[:2])) < OLDEST_PETSC4PY:
        raise ImportError(
            f"{needs}, but {petsc4py.__path__[0]} is {petsc4py.__version__}. Update PETSc together with the code "
            f"that brought it, or use another environment. {last_resort}"
        )
