"""Products with the user's operator."""

from petsc4py import PETSc

from petsc_ipm.linalg.arrays import Array, MatAction
from petsc_ipm.linalg.matrices import without_inodes
from petsc_ipm.system.interface import Discretisation, Outline


class Products(MatAction):
    """With `by_entries`, a matrix-free operator is applied by the entries of its form, if it is just that form.

    They follow every change of the form. Such products are faster, and need no further kernels.
    """

    def __init__(self, mat: PETSc.Mat, forms: Outline | None, by_entries: bool) -> None:
        super().__init__(mat)
        self._forms, self.by_entries = forms if isinstance(forms, Discretisation) else None, by_entries

    def __call__(self, x: Array, transposed: bool = False) -> Array:
        if self.by_entries and self._forms and self._forms.stands_for(self.mat):
            return self.of(without_inodes(self._forms.form.current_matrix()), x, transposed)
        return super().__call__(x, transposed)
