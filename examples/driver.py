"""What the Firedrake examples share: their command line, mesh files and output folder.

Import this before Firedrake, which reads PETSc's option files as it starts.
"""

import argparse
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import petscrc
from petscrc.text import plain, stand_in

ARGUMENTS = petscrc.take_arguments()

import firedrake as fd

MESHES = Path(__file__).parent / "meshes"


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser for the arguments with two dashes."""
    result = argparse.ArgumentParser(
        description=description,
        epilog="Any PETSc option may follow; -help lists them.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    result.add_argument("--output", type=Path, default=Path("output"), help="the folder for results")
    return result


def arguments(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Parse the command line, and make the output folder."""
    args = parser.parse_args(ARGUMENTS)
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def solver_options(preset: str = "direct", **defaults: Any) -> dict[str, Any]:
    """Return the keywords of a solver that is this one, unless PETSc's command line says otherwise."""
    return {"solver_parameters": petscrc.parameters(preset) | defaults, "options_prefix": ""}


def read_mesh(path: Path, comm: MPI.Comm = fd.COMM_WORLD) -> fd.MeshGeometry:
    """Read a Gmsh file, with the overlap that vertex patches need, or exit saying what is wrong with it."""
    if not path.is_file():
        sys.exit(f"There is no mesh file {path}.")
    saved = path.read_bytes()
    is_binary = saved[:100].split()[2:3] == [b"1"]
    content = saved if is_binary else plain(saved)
    words = content[:100].split()
    if words[:1] != [b"$MeshFormat"] or path.suffix.lower() != ".msh":
        sys.exit(f"{path} is not a Gmsh .msh file of format 2.2 or 4.1.")
    if words[1:2] not in ([b"2.2"], [b"4.1"]):
        sys.exit(f"{path} has Gmsh format {b''.join(words[1:2]).decode()}. Save it with -format msh41 or msh22.")
    if b"$EndElements" not in content:
        sys.exit(f"{path} is cut short, or has no elements.")
    readable = path if content == saved and path.suffix == ".msh" else stand_in(f"{path.stem}.msh", content)
    overlap = {"overlap_type": (fd.DistributedMeshOverlapType.VERTEX, 1)}
    mesh = fd.Mesh(str(readable), distribution_parameters=overlap, comm=comm)
    if mesh.topological_dimension != mesh.geometric_dimension or mesh.topological_dimension < 2:
        sys.exit(f"{path} has no cells that fill its domain. Put the surface or volume in a physical group.")
    return mesh


def say(line: str) -> None:
    """Print on the first rank."""
    fd.PETSc.Sys.Print(line)


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a Markdown table, from the first rank."""
    lines = [header, ["---"] * len(header), *rows]
    if MPI.COMM_WORLD.rank == 0:
        path.write_text("".join(f"| {' | '.join(map(str, line))} |\n" for line in lines), "utf-8")
    say(f"Wrote {path}")
