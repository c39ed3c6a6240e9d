"""The examples, run as a user runs them."""

import numpy as np
import pytest
from dense import Saddle, as_mat, as_vec, gathered, relative
from petsc4py import PETSc
from programs import IPMPC, ROOT, compile_c, number, run, run_alone

MESHES = ROOT / "tests/meshes"


def test_demo_on_two_ranks(tmp_path):
    output = run("examples/stokes.py", "-options_file", ROOT / "petscrc/direct.opts", cwd=tmp_path, ranks=2)
    assert number(output, "CONVERGED_RTOL iterations") == 3
    assert number(output, "||div u|| =") < 1e-11
    assert (tmp_path / "output/stokes.png").read_bytes().startswith(b"\x89PNG")
    assert "stokes_0.pvtu" in (tmp_path / "output/stokes.pvd").read_text()


def test_flow_round_spheres_turns_to_multigrid_by_itself(tmp_path):
    output = run("examples/spheres.py", "--refine", 0, "-ksp_view", cwd=tmp_path, ranks=2)
    assert "preconditioner: multigrid on A through P1, as " in output
    assert number(output, "CONVERGED_RTOL iterations") <= 115
    assert number(output, "Inflow") == pytest.approx(4 / 9, rel=1e-4)
    assert abs(number(output, "less outflow")) < 1e-11
    assert (tmp_path / "output/spheres.png").read_bytes().startswith(b"\x89PNG")


def test_multigrid_preset_and_mesh_as_saved_on_windows(tmp_path):
    for source, encoding in (ROOT / "petscrc/multigrid.opts", "utf-16"), (MESHES / "strip-2.2.msh", "utf-8-sig"):
        (tmp_path / source.name).write_text(source.read_text(), encoding, newline="\r\n")
    arguments = "--mesh strip-2.2.msh --refine 2 -options_file multigrid.opts -ipm_ksp_converged_reason"
    output = run("examples/stokes.py", *arguments.split(), cwd=tmp_path, ranks=2)
    assert 2 <= number(output, "ipm_ solve converged due to CONVERGED_RTOL iterations") <= 8
    assert number(output, "||u|| =") == pytest.approx((2 * 8 / 15) ** 0.5, rel=1e-9)  # Poiseuille flow


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", ["strip-2.2", "strip-4.1", "strip-4.1-binary"])
def test_gmsh_formats_give_the_same_mesh(name):
    import driver
    from firedrake import assemble, dx

    mesh = driver.read_mesh(MESHES / f"{name}.msh")
    assert assemble(1 * dx(mesh)) == pytest.approx(2, rel=1e-14)


@pytest.mark.parametrize(
    ("name", "copy", "newline"),
    [("2.2", "A.MSH", "\n"), ("2.2", "a.msh", "\r"), ("4.1", "A.Msh", "\r"), ("4.1-binary", "A.MSH", None)],
)
def test_name_and_line_ends_do_not_change_the_mesh(name, copy, newline, tmp_path):
    import driver

    content = (MESHES / f"strip-{name}.msh").read_bytes()
    (tmp_path / copy).write_bytes(content.replace(b"\n", newline.encode()) if newline else content)
    found, expected = (driver.read_mesh(path) for path in (tmp_path / copy, MESHES / f"strip-{name}.msh"))
    np.testing.assert_array_equal(found.coordinates.dat.data_ro, expected.coordinates.dat.data_ro)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace("4.1 0 8", "4 0 8"), "Gmsh format 4"),
        (lambda text: text[:300], "cut short"),
        (lambda text: "Point(1) = {0, 0, 0};", "not a Gmsh"),
    ],
)
def test_unreadable_mesh_is_named(change, message, tmp_path):
    import driver

    (tmp_path / "bad.msh").write_text(change((MESHES / "strip-4.1.msh").read_text()))
    with pytest.raises(SystemExit, match=message):
        driver.read_mesh(tmp_path / "bad.msh")


def test_cylinder_matches_the_benchmark():
    import cylinder

    figures = cylinder.benchmark()[1]
    assert figures["drag"] == pytest.approx(5.57953523384, rel=1e-3)
    assert figures["pressure difference"] == pytest.approx(0.11752016697, rel=1e-3)
    assert figures["lift"] == pytest.approx(0.010618948146, rel=1e-2)


def test_cylinder_in_a_duct_comes_near_the_benchmark_on_a_coarse_mesh(tmp_path):
    output = run("examples/cylinder_3d.py", "--refine", 0, cwd=tmp_path, ranks=2)
    assert "SNES Function norm" in output
    assert number(output, "drag:") == pytest.approx(6.18533, rel=1e-2)
    assert number(output, "pressure difference:") == pytest.approx(0.1713, rel=5e-2)
    assert (tmp_path / "output/cylinder-3d.png").read_bytes().startswith(b"\x89PNG")


def test_cavity_reaches_reynolds_number_5000_when_copied_alone(tmp_path):
    output = run_alone("cavity.py", cwd=tmp_path)
    # Erturk, Corke and Gökçöl (2005) give −0.1222 for the stream function in the main vortex.
    assert "Re 5000" in output and number(output, "main vortex:") == pytest.approx(-0.1222, rel=2e-3)
    assert (tmp_path / "output/cavity.png").read_bytes().startswith(b"\x89PNG")


def test_darcy_flow_conserves_mass_when_copied_alone_with_options_from_an_old_mac(tmp_path):
    (tmp_path / "my.opts").write_text("# Steps\n-pc_ipm_monitor\n", newline="\r")
    output = run_alone("darcy.py", "--refine", 0, "-options_file", "my.opts", "--output", "here", cwd=tmp_path, ranks=2)
    assert "IPM relative residual" in output
    # With no barriers, the flow would be permeability · width · pressure / (viscosity · length).
    assert 0.25 < number(output, "Inflow") / (1e-13 * 100 * 1e6 / (1e-3 * 300)) < 1
    assert number(output, "outflow") == pytest.approx(number(output, "Inflow"), rel=1e-9)
    assert (tmp_path / "here/darcy.png").read_bytes().startswith(b"\x89PNG")


def test_time_dependent_flow_factors_once(tmp_path):
    output = run("examples/shear_layer.py", "--end", 0.01, cwd=tmp_path)
    assert "10 time steps, 1 factorisation" in output
    assert number(output, "||div u|| =") < 1e-11


def test_vortex_street_starts_as_potential_flow_does(tmp_path):
    output = run("examples/vortex_street.py", "--end", 0.1, cwd=tmp_path, ranks=2)
    # A cylinder in a stream that accelerates feels twice the force on the fluid that it displaces, and some friction.
    inertia = 2 * np.pi * 0.05**2 * (np.pi / 8) / 0.05
    assert inertia < number(output, "peak drag:") < 2 * inertia
    assert "published 2.9509" in output and number(output, "Newton steps,") <= 2
    assert (tmp_path / "output/drag-and-lift.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "output/vortex-street.pvd").read_text().count(".pvtu") == 2


@pytest.mark.parametrize("ranks", [1, 3])
def test_c_program(ranks, tmp_path):
    program = compile_c(ROOT / "examples/pipe_network.c", tmp_path)
    output = run(program, "-python", *IPMPC, cwd=tmp_path, ranks=ranks)
    assert number(output, "Pressure drop") == pytest.approx(255 / 512, rel=1e-10)


def test_system_in_binary_files(tmp_path):
    saddle = Saddle.random(0, "coercive")
    K, viewer = as_mat(saddle.K), PETSc.Viewer().createBinary(str(tmp_path / "system.dat"), "w")
    K.view(viewer)
    as_vec(saddle.b, K.createVecLeft()).view(viewer)
    viewer.destroy()
    run("examples/solve_binary.py", "-matrix", "system.dat", "-solution", "x.dat", cwd=tmp_path, ranks=3)
    x = PETSc.Vec().load(PETSc.Viewer().createBinary(str(tmp_path / "x.dat")))
    assert relative(gathered(x), np.linalg.solve(saddle.K, saddle.b)) < 1e-9
    assert "x.dat is not a matrix" in run("examples/solve_binary.py", "-matrix", "x.dat", cwd=tmp_path, fails=True)
