"""The mixed form behind a Firedrake operator, as the solver's `Discretisation`. The core enters the glue here."""

from ctypes import CDLL
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import ExtractSubBlock, subspace
from firedrake.matrix_free.operators import ImplicitMatrixContext
from mpi4py import MPI
from petsc4py import PETSc

from firedrake_glue.cells import FieldCells, cell_nodes
from firedrake_glue.compiling import compiled
from firedrake_glue.conditions import carried_over, marked
from firedrake_glue.forms import BilinearForm
from firedrake_glue.linear import linear_space, unit
from firedrake_glue.outline import MixedOutline, is_real
from firedrake_glue.penalty import derive_penalty, has_mass_term, smooth_function, weighted
from firedrake_glue.ridges import is_sensitive, nearest_singular
from firedrake_glue.vectors import to_array
from petsc_ipm.system.interface import Array, Cells, Fields, Form, LinearSpace, Mask, Unsuitable


class MixedForm(MixedOutline):
    """A user's mixed form, cut into blocks. `Discretisation` says what each method returns."""

    form_type = BilinearForm

    def __init__(self, form: BilinearForm, state: fd.Function | None, **hints: Any) -> None:
        super().__init__(form, state, **hints)
        self.has_own_penalty = self._given is not None
        self.insists_on_penalty = self.has_own_penalty and not form.appctx.get("ipm_penalty_is_tentative")
        self._blocks: dict[tuple[Fields, Fields], ufl.BaseForm] = {}
        self._penalties: dict[int, ufl.Form] = {}
        self._coefficients: dict[int, fd.Constant | fd.Function] = {}
        self._penalised: dict[float, Form] = {}  # by the sign of A

    @staticmethod
    def state_in(ctx: Any) -> fd.Function | None:
        return ctx._x

    def _block(self, rows: Fields, columns: Fields) -> ufl.Form | None:
        if not self.couplings[np.ix_(rows, columns)].any():
            return None
        if (key := (rows, columns)) not in self._blocks:
            self._blocks[key] = ExtractSubBlock().split(self._expanded, key)
        return None if isinstance(self._blocks[key], ufl.ZeroBaseForm) else self._blocks[key]

    def block(self, rows: Fields, columns: Fields) -> Form | None:
        block = self._block(rows, columns)
        return None if block is None else BilinearForm(block, self.form.parameters)

    def penalty(self, primal: Fields, field: int) -> Form:
        given, V = self._given, subspace(self._W, primal)
        if given is None:
            penalty = None if (block := self._block(primal, (field,))) is None else derive_penalty(block)
        elif len(primal) + 1 < len(self._W):  # one form cannot be shared out among several multipliers
            penalty = None
        elif not isinstance(given, ufl.Form):
            penalty = given(fd.TrialFunction(V), fd.TestFunction(V))
        elif len(given.arguments()[0].function_space()) == len(self._W):
            penalty = ExtractSubBlock().split(given, (primal, primal))
        else:
            arguments = fd.TestFunction(V), fd.TrialFunction(V)
            penalty = ufl.replace(given, dict(zip(given.arguments(), arguments, strict=True)))
        if penalty is None:
            raise Unsuitable
        self._penalties[field] = penalty
        return BilinearForm(penalty, self.form.parameters)

    def penalised(self, primal: Fields, sign: float, weights: dict[int, Array | float]) -> Form:
        for field, weight in weights.items():
            coefficient = self._coefficients.get(field)
            # A Constant keeps the form fit for TSFC's tensor mode.
            if coefficient is None or (np.ndim(weight) and isinstance(coefficient, fd.Constant)):
                mesh = self._W[field].mesh()
                coefficient = fd.Function(fd.FunctionSpace(mesh, "DG", 0)) if np.ndim(weight) else fd.Constant(0)
                self._coefficients[field], self._penalised = coefficient, {}
            if isinstance(coefficient, fd.Constant):
                coefficient.assign(weight)
            else:
                coefficient.dat.data_wo[cell_nodes(coefficient.function_space())[:, 0]] = weight
        if sign not in self._penalised:
            a = self._blocks[primal, primal]
            form = sum((weighted(self._penalties[i], self._coefficients[i]) for i in weights), a if sign > 0 else -a)
            self._penalised = {sign: BilinearForm(form, self.form.parameters, self._bcs(primal), self.form.appctx)}
        return self._penalised[sign]

    def _bcs(self, primal: Fields) -> list[fd.DirichletBC]:
        parts = [(bc, bc.as_subspace(primal, subspace(self._W, primal), use_split=False)) for bc in self.form.bcs]
        return [carried_over(bc, V) for bc, V in parts if V is not None]

    def fixed(self, primal: Fields) -> Mask:
        is_plain = all(isinstance(bc, fd.DirichletBC) for bc in self.form.bcs)
        if not is_plain or len(self.form.ufl.ufl_domains()) > 1 or any(is_real(self._W[i]) for i in primal):
            raise Unsuitable
        bcs = self._bcs(primal)
        if not all(bc.sub_domain for bc in bcs):
            raise Unsuitable
        ours, theirs = marked(subspace(self._W, primal), bcs), marked(self._W, self.form.bcs)
        # This also finds conditions on a multiplier.
        is_primal = np.repeat([i in primal for i in range(len(self._W))], self.sizes)
        if self._W.comm.allreduce(bool(theirs[~is_primal].any() or (theirs[is_primal] != ours).any()), MPI.LOR):
            raise Unsuitable
        return ours

    def cells(self, field: int) -> Cells:
        if is_real(self._W[field]) or self._W[field].mesh().variable_layers:
            raise Unsuitable
        return FieldCells(subspace(self._W, [field]))

    def linear_space(self, field: int) -> LinearSpace | None:
        return linear_space(subspace(self._W, [field]))

    def unit(self, field: int) -> Array | None:
        return unit(subspace(self._W, [field]))

    def mesh_size(self) -> tuple[int, int, int, int]:
        mesh = max((V.mesh() for V in self._W), key=lambda mesh: mesh.topological_dimension)
        cells, facets = mesh.cell_set.size, mesh.exterior_facets.set.size
        if mesh.extruded:
            layers = np.diff(mesh.cell_set.layers_array).mean() - 1 if cells else 0
            cells, facets = cells * layers, facets * layers + 2 * cells
        cells, facets = (self._W.comm.allreduce(int(count)) for count in (cells, facets))
        return mesh.topological_dimension, cells, fd.FunctionSpace(mesh, "CG", 1).dim(), facets

    def has_mass_term(self, primal: Fields) -> bool:
        return has_mass_term(self._blocks[primal, primal])

    def smooth_field(self, primal: Fields) -> Array | None:
        v = smooth_function(subspace(self._W, primal)) if self.has_mass_term(primal) else None
        return None if v is None else to_array(v)

    def nearest_singular(self, primal: Fields, field: int, fixed: Mask) -> float:
        parts = np.split(fixed, np.cumsum([self.sizes[i] for i in primal]))
        distances = [
            nearest_singular(subspace(self._W, [i]), part)
            for i, part in zip(primal, parts, strict=False)
            if self._block((field,), (i,)) is not None and is_sensitive(self._W[i], self._W[field])
        ]
        return min(distances, default=np.inf)

    def compile(self, code: str) -> CDLL:
        return compiled(code, self._W.comm)

    def stands_for(self, K: PETSc.Mat) -> bool:
        if not (self.form.is_plain and K.getType() == "python"):
            return False
        context, form = K.getPythonContext(), self.form
        is_own = type(context) is ImplicitMatrixContext and context.a is form.ufl
        is_own &= all(
            getattr(getattr(bc, name), "__func__", None) is getattr(fd.DirichletBC, name)
            for bc in form.bcs
            for name in ("zero", "set")
        )
        return is_own and context.row_bcs == context.col_bcs == form.bcs


find = MixedForm.find
