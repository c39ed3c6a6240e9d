"""What the checks of Firedrake's client codes compare with."""

from firedrake import assemble, dx, norm

# The pressure is not unique, so MUMPS must look for null pivots.
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
LU |= {"mat_mumps_icntl_14": 200, "mat_mumps_icntl_24": 1}


def assert_same_flow(ours, theirs):
    """Compare two flows in the unit square, but for the pressure's constant."""
    (u, p), (v, q) = ours.subfunctions, theirs.subfunctions
    assert norm(u - v) < 1e-8 * norm(v)
    assert norm(p - q - assemble((p - q) * dx)) < 1e-8 * norm(q - assemble(q * dx))
