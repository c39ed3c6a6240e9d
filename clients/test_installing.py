"""A plain ``pip install`` beside a petsc4py that pip cannot see."""

import shutil
import sys
from importlib.metadata import version

import pytest
from programs import ROOT, number, run

APART = {"PYTHONPATH": ""}  # from the checkout
NOTHING_TO_COMPILE = "--only-binary", "petsc,petsc4py,mpi4py,numpy,scipy"


@pytest.mark.parametrize("source", ["checkout", "wheel", "git"])
def test_install_brings_no_petsc_and_solves(source, tmp_path):
    def python(*words):
        return run(tmp_path / "venv/bin/python", *words, cwd=tmp_path, env=APART)

    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    python("-m", "pip", "install", f"dolfinx-solver-real=={version('dolfinx-solver-real')}")
    # A copy, so that a build leaves nothing in the checkout, and finds nothing that an earlier one left.
    package = shutil.copytree(
        ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(".*", "build", "output", "*.egg-info")
    )
    if source == "wheel":
        python("-m", "pip", "wheel", "--no-deps", package)
        (package,) = tmp_path.glob("*.whl")
    python("-m", "pip", "install", *NOTHING_TO_COMPILE, f"git+file://{ROOT}" if source == "git" else package)

    installed = {line.partition("==")[0] for line in python("-m", "pip", "list", "--format", "freeze").splitlines()}
    assert "petsc-ipm" in installed and not {"petsc", "petsc4py"} & installed
    assert "solve converged" in python(shutil.copy(ROOT / "examples/dolfinx_stokes.py", tmp_path), "--cells", 3)
    (tmp_path / "K.mtx").write_text("%%MatrixMarket matrix array integer symmetric\n3 3\n2\n0\n1\n2\n1\n0\n")
    assert number(python("-m", "petsc_ipm", "K.mtx"), "backward error") < 1e-10
