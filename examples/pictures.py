"""Pictures of 2D fields, and of sections through 3D ones. Ranks share nothing but pixels."""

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


def draw_section(path: Path, u: fd.Function, p: fd.Function, pixels: int = 360) -> None:
    """Save the speed with streamlines, and the pressure, in the plane halfway up a 3D flow."""
    mesh = u.function_space().mesh()
    low, high = bounds(mesh.comm, mesh.coordinates.dat.data_ro)
    aspect = min((high[1] - low[1]) / (high[0] - low[0]), 2)
    x, y = (np.linspace(low[i], high[i], max(int(count), 2)) for i, count in enumerate((pixels, pixels * aspect)))
    points = np.stack(np.meshgrid(x, y, (low[2] + high[2]) / 2), axis=-1).reshape(-1, 3)
    sample = fd.PointEvaluator(mesh, points, tolerance=1e-6, missing_points_behaviour="ignore").evaluate
    velocity, pressure = sample(u).reshape(len(y), len(x), 3), sample(p).reshape(len(y), len(x))
    if mesh.comm.rank == 0:
        figure = Figure((10, 2 * (8.5 * aspect + 0.6)), dpi=100, layout="constrained")
        panels = ("speed", np.linalg.norm(velocity, axis=2), "viridis"), ("pressure", pressure, "coolwarm")
        for axes, (title, values, colours) in zip(figure.subplots(2), panels, strict=True):
            axes.set(title=title, aspect="equal", facecolor="0.75", xlim=x[[0, -1]], ylim=y[[0, -1]])
            figure.colorbar(axes.contourf(x, y, values, 40, cmap=colours), ax=axes, shrink=0.9, pad=0.02)
        figure.axes[0].streamplot(x, y, *velocity.transpose(2, 0, 1)[:2], color="white", linewidth=0.5, arrowsize=0.6)
        figure.savefig(path)
    fd.PETSc.Sys.Print(f"Wrote {path}", comm=mesh.comm)
