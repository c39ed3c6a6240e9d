"""How near a mesh comes to a singular ridge without having one there. A ridge is a vertex or, in 3D, an edge."""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_glue.cells import FieldCells
from petsc_ipm.system.interface import Array, Indices, Mask

ROUNDING = 100 * np.finfo(float).eps  # in a coordinate, after the arithmetic of a mesh generator


def is_sensitive(V: fd.FunctionSpace, Q: fd.FunctionSpace) -> bool:
    """Return whether this is a Scott–Vogelius pair, whose inf-sup constant is as small as that distance."""
    mesh, element = V.mesh(), V.ufl_element()
    return (
        mesh.is_piecewise_linear_simplex_domain()
        and 1 < mesh.topological_dimension == mesh.geometric_dimension == V.block_size
        and element.family() == "Lagrange"
        and not V.finat_element.complex.is_macrocell()
        and Q.ufl_element().embedded_subdegree >= element.degree() - 1
    )


def nearest_singular(V: fd.FunctionSpace, fixed: Mask) -> float:
    """Return the least angle by which the facets around a ridge miss lying in two planes.

    Angles that rounding explains do not count. Nor does a ridge on the boundary, unless V is `fixed` there.
    """
    mesh, dimension = V.mesh(), V.mesh().topological_dimension
    space = fd.FunctionSpace(mesh, "CG" if dimension == 2 else "N1curl", 1)  # one node for each ridge
    ridges, velocity, element = (
        FieldCells(space),
        FieldCells(V),
        getattr(V.finat_element, "base_element", V.finat_element),
    )
    ends = np.array(list(space.finat_element.cell.get_topology()[dimension - 2].values()))

    def total(nodes: Indices, weights: Array | None = None) -> Array:
        """Add up over the cells around each ridge."""
        sums = np.bincount(nodes, weights, space.node_set.total_size).astype(float)
        return ridges.with_halo(ridges.add_halo(sums))[nodes]

    # Two planes cut the space around a ridge into four cells, or fewer on the boundary.
    counts = total(ridges.nodes.ravel()).reshape(ridges.nodes.shape)
    vertices = np.array([nodes[0] for nodes in element.entity_dofs()[0].values()])
    is_held = velocity.with_halo(1.0 * fixed).reshape(-1, dimension).min(axis=1)[velocity.nodes[:, vertices[ends]]]
    cell, ridge = np.nonzero((counts == 4) | ((counts < 4) & is_held.all(axis=2)))
    nodes, count = ridges.nodes[cell, ridge], counts[cell, ridge]

    points = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values[cell]]
    normals = np.linalg.inv(points[:, 1:] - points[:, :1]).transpose(0, 2, 1)  # of the facets opposite each vertex
    normals = np.concatenate([-normals.sum(axis=1, keepdims=True), normals], axis=1)
    inverse_heights = np.linalg.norm(normals, axis=2, keepdims=True)
    # The two facets of a cell that meet at a ridge are those opposite its other two vertices.
    others = np.array([np.setdiff1d(np.arange(dimension + 1), each) for each in ends])[ridge]
    n, m = np.take_along_axis(normals / inverse_heights, others[:, :, None], axis=1).transpose(1, 2, 0)
    # n nᵀ + m mᵀ tells a pair of planes, and so is the same in all the cells around a singular ridge.
    parts = [n[i] * n[j] + m[i] * m[j] for i in range(dimension) for j in range(i + 1)]
    miss = total(nodes, np.sum([np.abs(part - total(nodes, part) / count) for part in parts], axis=0))
    noise = total(nodes, ROUNDING * np.abs(points).max(axis=(1, 2)) * inverse_heights.max(axis=(1, 2)))
    return mesh.comm.allreduce((miss / count)[miss > noise].min(initial=np.inf), MPI.MIN)
