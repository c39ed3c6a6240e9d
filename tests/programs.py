"""Running whole programs, as a user does."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
IPMPC = ["-ksp_type", "preonly", "-pc_type", "python", "-pc_python_type", "petsc_ipm.IPMPC"]


def run(*command, cwd, ranks=1, fails=False, env=None):
    """Return all that a program prints, having checked its exit status. `fails` is true, or the status to expect."""
    command = [str(word) for word in command]
    if command[0].endswith(".py"):
        command = [sys.executable, str(ROOT / command[0]), *command[1:]]
    if ranks > 1:
        command = ["mpiexec", "-n", str(ranks), *command]
    # This process has started MPI, whose variables would mislead a second MPI program.
    inherited = re.compile("(OMPI|PMIX|ORTE|PRTE)_(?!ALLOW|MCA_rmaps)")
    env = {name: value for name, value in os.environ.items() if not inherited.match(name)} | (env or {})
    result = subprocess.run(
        command, cwd=cwd, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=450
    )
    assert result.returncode != 0 if fails is True else result.returncode == fails, result.stdout
    assert "Option left" not in result.stdout, result.stdout
    return result.stdout


def run_alone(example, *arguments, cwd, **keywords):
    """Run a copy of an example, with none of the others beside it."""
    return run(shutil.copy(ROOT / "examples" / example, cwd), *arguments, cwd=cwd, **keywords)


def number(output, before):
    """Return the number that follows the last occurrence of some text."""
    return float(re.findall(re.escape(before) + r"\s*([-+]?\d[\d.]*(?:e[-+]?\d+)?)", output)[-1])


def compile_c(source, folder):
    """Build a C program against the PETSc in use."""
    import petsctools

    flags = [
        *petsctools.get_petsc_dirs(prefix="-I", subdir="include"),
        *petsctools.get_petsc_dirs(prefix="-L", subdir="lib"),
        *petsctools.get_petsc_dirs(prefix="-Wl,-rpath,", subdir="lib"),
    ]
    program = folder / source.stem
    run("mpicc", source, "-o", program, *flags, "-lpetsc", "-lm", cwd=folder)
    return program
