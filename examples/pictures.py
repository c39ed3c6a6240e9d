"""Pictures of 2D fields. Each rank draws its own cells, and only the pixels are combined."""

from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.pyplot import tripcolor
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import imsave
from mpi4py import MPI
from ufl.core.expr import Expr


def bounds(comm: MPI.Comm, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest of each column, over all ranks."""
    return (
        np.min(comm.allgather(values.min(axis=0, initial=np.inf)), axis=0),
        np.max(comm.allgather(values.max(axis=0, initial=-np.inf)), axis=0),
    )


def draw(path: Path, mesh: fd.MeshGeometry, panels: dict[str, Expr]) -> None:
    """Save a panel for each titled scalar expression."""
    comm = mesh.comm
    low, high = bounds(comm, mesh.coordinates.dat.data_ro)
    aspect = (high[1] - low[1]) / (high[0] - low[0])
    rows, columns, width = (len(panels), 1, 11.0) if aspect < 0.6 else (1, len(panels), 5.0)
    figure = Figure((columns * width, rows * (0.8 * width * min(aspect, 2) + 0.7)), dpi=120, layout="constrained")
    for i, (title, expression) in enumerate(panels.items()):
        field = fd.Function(fd.FunctionSpace(mesh, "DG", 3, variant="equispaced")).interpolate(expression)
        least, most = map(float, bounds(comm, field.dat.data_ro))
        size = max(most, -least)
        is_signed = least < -0.05 * size
        colours = ScalarMappable(Normalize(-size if is_signed else 0, size), "coolwarm" if is_signed else "viridis")
        axes = figure.add_subplot(rows, columns, i + 1, title=title, aspect="equal")
        tripcolor(field, axes=axes, norm=colours.norm, cmap=colours.cmap, num_sample_points=21)
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        figure.colorbar(colours, ax=axes, shrink=0.9, pad=0.02)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.array(canvas.buffer_rgba())
    comm.Allreduce(MPI.IN_PLACE, pixels, MPI.MIN)  # any colour is darker than the background
    if comm.rank == 0:
        imsave(path, pixels)
    fd.PETSc.Sys.Print(f"Wrote {path}", comm=comm)
