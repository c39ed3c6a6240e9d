"""Mixed Firedrake problems for the tests, with their dense counterparts."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from dense import PC, Saddle, gathered, plugin_of, relative
from firedrake import *


def vector(function):
    with function.dat.vec_ro as vec:
        return gathered(vec)


def scott_vogelius(mesh, degree=4, variant=None):
    V = VectorFunctionSpace(mesh, "CG", degree, variant=variant)
    return V * FunctionSpace(mesh, "DG", degree - 1, variant=variant)


def taylor_hood(mesh):
    return VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)


def mini(mesh, enrich=EnrichedElement):
    cell = mesh.ufl_cell()
    element = enrich(FiniteElement("CG", cell, 1), FiniteElement("Bubble", cell, mesh.topological_dimension + 1))
    return VectorFunctionSpace(mesh, element) * FunctionSpace(mesh, "CG", 1)


def crouzeix_raviart(mesh):
    return VectorFunctionSpace(mesh, "CR", 1) * FunctionSpace(mesh, "DG", 0)


@cache  # Firedrake generates the grid transfers anew for each hierarchy
def refined(levels, dimension=2):
    """The finest mesh of a hierarchy, with the overlap that vertex patches need. Tests share it: do not move it."""
    make, cells = (UnitSquareMesh, (2, 2)) if dimension == 2 else (UnitCubeMesh, (1, 1, 1))
    overlap = {"overlap_type": (DistributedMeshOverlapType.VERTEX, 1)}
    return MeshHierarchy(make(*cells, distribution_parameters=overlap), levels)[-1]


def random_function(V, seed=0):
    """Uniform values in [−0.5, 0.5]."""
    return RandomGenerator(PCG64(seed=seed)).uniform(V, -0.5, 0.5)


@dataclass
class Mixed:
    a: object
    L: object
    bcs: list = field(default_factory=list)
    multipliers: tuple = (1,)

    @property
    def W(self):
        return self.a.arguments()[0].function_space()

    def solver(self, options=None, base=PC, load=None, **keywords):
        """Return a Firedrake solver, whose solution is `self.w`."""
        self.w = Function(self.W)
        parameters = {"mat_type": "matfree"} | base | (options or {})
        problem = LinearVariationalProblem(self.a, self.L if load is None else load, self.w, self.bcs)
        return LinearVariationalSolver(problem, solver_parameters=parameters, **keywords)

    def solve(self, options=None, base=PC, **keywords):
        """Solve into `self.w`, and return the plugin."""
        # With the load assembled, the residual shares its kernels with the operator and with the dense reference.
        self.last = self.solver(options, base, assemble(self.L), **keywords)
        self.last.solve()
        return plugin_of(self.last.snes.ksp)

    def system(self):
        """Return the dense K and b on the free unknowns, which those are, and the boundary values."""
        lifted, fixed = Function(self.W), Function(self.W)
        for bc in self.bcs:
            bc.apply(lifted)
            bc.set(fixed, 1)
        K, free, lifted = gathered(assemble(self.a, mat_type="aij").petscmat), vector(fixed) == 0, vector(lifted)
        return K[free][:, free], (vector(assemble(self.L)) - K @ lifted)[free], free, lifted

    def is_multiplier(self):
        marks = Function(self.W)
        for i in self.multipliers:
            marks.sub(i).dat.data[:] = 1
        return vector(marks) != 0

    def saddle(self):
        """Return the dense problem with the L² inner product, and the places of its u and p in a vector."""
        K, b, free, _ = self.system()
        is_p = self.is_multiplier()
        u, p = ~is_p[free], is_p[free]
        trials, tests = TrialFunctions(self.W), TestFunctions(self.W)
        mass = sum(inner(trials[i], tests[i]) * dx for i in self.multipliers)
        M = gathered(assemble(mass, mat_type="aij").petscmat)[free & is_p][:, free & is_p]
        return Saddle(K[u][:, u], K[p][:, u], M, b[u], b[p]), free & ~is_p, free & is_p

    def errors(self):
        """Return the errors of u and p in `self.w`, against a dense null space solve."""
        saddle, u, p = self.saddle()
        x = vector(self.w)
        return tuple(relative(x[part], exact) for part, exact in zip((u, p), saddle.solve(), strict=True))

    def errors_in_general(self):
        """The same for any block structure, against least squares; p is compared modulo the null space."""
        K, b, free, lifted = self.system()
        x, is_p = vector(self.w), self.is_multiplier()[free]
        np.testing.assert_allclose(x[~free], lifted[~free], atol=1e-13)
        rows = 1 / np.abs(K).max(axis=1, initial=1e-300)
        left, sigma, right = np.linalg.svd(rows[:, None] * K)
        rank = int(np.sum(sigma > 1e-12 * sigma[0]))
        exact = right[:rank].T @ (left[:, :rank].T @ (rows * b) / sigma[:rank])
        x = right[:rank].T @ (right[:rank] @ x[free])
        return relative(x[~is_p], exact[~is_p]), relative(x[is_p], exact[is_p])


def stokes(W, nu=1.0, f=None, wind=None, mass=None, bcs=None):
    """Stokes or Oseen flow, by default with a random load and no slip. Its kernels do not depend on the numbers."""
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    nu = Constant(nu) if isinstance(nu, float) else nu
    a = nu * inner(sym(grad(u)), sym(grad(v))) * dx - p * div(v) * dx - q * div(u) * dx
    if wind is not None:
        a += inner(dot(grad(u), wind), v) * dx
    if mass is not None:
        a += (Constant(mass) if isinstance(mass, float) else mass) * inner(u, v) * dx
    f = random_function(W[0].collapse()) if f is None else f
    return Mixed(a, inner(f, v) * dx, [DirichletBC(W.sub(0), 0, "on_boundary")] if bcs is None else bcs)


def navier_stokes(W, nu, f):
    w = Function(W)
    (u, p), (v, q) = split(w), TestFunctions(W)
    F = (nu * inner(grad(u), grad(v)) + inner(dot(grad(u), u) - f, v) - p * div(v) - q * div(u)) * dx
    return NonlinearVariationalProblem(F, w, DirichletBC(W.sub(0), 0, (1, 3, 4)))


def field_on(W, expression):
    """Interpolate a function of the coordinates into the velocity space."""
    return Function(W[0].collapse()).interpolate(as_vector(expression(*SpatialCoordinate(W.mesh().unique()))))


def swirl(W, strength=1.0):
    """The paper's wind, curl(sin πx cos πy)."""
    wind = field_on(W, lambda x, y: [-pi * sin(pi * x) * sin(pi * y), -pi * cos(pi * x) * cos(pi * y)])
    return wind.assign(strength * wind)


def four_triangles(delta):
    """The paper's mesh, whose inner vertex is `delta` from singular."""
    mesh = UnitSquareMesh(1, 1, diagonal="crossed")
    points = mesh.coordinates.dat.data
    points[np.abs(points - 0.5).max(axis=1, initial=0) < 0.1, 0] += delta
    return mesh


def moved(mesh, function):
    """Apply a function to the array of the mesh's vertices."""
    mesh.coordinates.dat.data[:] = function(mesh.coordinates.dat.data_ro)
    return mesh


def darcy(W, permeability=1.0):
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    a = inner(u, v) / Constant(permeability) * dx - p * div(v) * dx - q * div(u) * dx
    return Mixed(a, random_function(W[1].collapse()) * q * dx)
