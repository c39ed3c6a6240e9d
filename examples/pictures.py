"""Pictures of 2D fields. Each rank draws its own cells, and only the pixels are combined."""

from pathlib import Path

import firedrake as fd
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.tri import Triangulation
from mpi4py import MPI
from ufl.core.expr import Expr


def bounds(comm: MPI.Comm, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest of each column, over all ranks."""
    return (
        np.min(comm.allgather(values.min(axis=0, initial=np.inf)), axis=0),
        np.max(comm.allgather(values.max(axis=0, initial=-np.inf)), axis=0),
    )


def draw(path: Path, mesh: fd.MeshGeometry, panels: dict[str, Expr], signed: bool = False) -> None:
    """Save a panel for each titled scalar expression; `signed` centres the colours on zero."""
    comm = mesh.comm
    low, high = bounds(comm, mesh.coordinates.dat.data_ro)
    aspect = (high[1] - low[1]) / (high[0] - low[0])
    rows, columns, width = (len(panels), 1, 11.0) if aspect < 0.6 else (1, len(panels), 5.0)
    figure = Figure((columns * width, rows * (0.8 * width * min(aspect, 2) + 0.7)), dpi=120, layout="constrained")
    # Each cell is cut into small triangles between the nodes of a broken element.
    samples = fd.FunctionSpace(mesh, "DG", 4, variant="equispaced")
    pieces = Triangulation(*samples.finat_element.dual_basis[1].points.T).triangles
    triangles = samples.cell_node_map().values[:, pieces].reshape(-1, 3)
    x, y = (fd.Function(samples).interpolate(x).dat.data_ro for x in fd.SpatialCoordinate(mesh))
    for i, (title, expression) in enumerate(panels.items()):
        field = fd.Function(samples).interpolate(expression)
        least, most = map(float, bounds(comm, field.dat.data_ro))
        size = max(most, -least)
        is_signed = signed or least < -0.05 * size
        colours = ScalarMappable(Normalize(-size if is_signed else 0, size), "coolwarm" if is_signed else "viridis")
        axes = figure.add_subplot(rows, columns, i + 1, title=title, aspect="equal")
        if len(triangles):
            axes.tripcolor(x, y, triangles, field.dat.data_ro, norm=colours.norm, cmap=colours.cmap, shading="gouraud")
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        figure.colorbar(colours, ax=axes, shrink=0.9, pad=0.02)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.array(canvas.buffer_rgba())
    comm.Allreduce(MPI.IN_PLACE, pixels, MPI.MIN)  # any colour is darker than the background
    if comm.rank == 0:
        imsave(path, pixels)
    fd.PETSc.Sys.Print(f"Wrote {path}", comm=comm)
