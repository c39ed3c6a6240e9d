"""The paper's theorems, on small seeded systems. The norm of V is Euclidean."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.linalg
from dense import Saddle, relative, warns

SEEDS = range(4)
KINDS = ["definite", "semidefinite", "coercive", "indefinite"]


def iterate(saddle, rho, lam, steps):
    solver = saddle.solver({"pc_ipm_rho": rho, "pc_ipm_lambda": lam, "pc_ipm_its": steps})
    return saddle.split(solver(saddle.b))


def q_norm(saddle, p):
    return np.sqrt(p @ saddle.M @ p)


def defect(saddle, u):
    return q_norm(saddle, np.linalg.solve(saddle.M, saddle.B @ u - saddle.G))


@dataclass
class Constants:
    """The constants of the paper's section 3."""

    saddle: Saddle
    kind: str

    def __post_init__(self):
        A, B = self.saddle.A, self.saddle.B
        sigma = scipy.linalg.svdvals(np.linalg.solve(np.linalg.cholesky(self.saddle.M), B))
        self.M_a, self.M_D, self.beta = np.linalg.norm(A, 2), sigma[0], sigma[-1]
        self.Z = scipy.linalg.null_space(B)
        if self.kind in ("definite", "coercive"):
            self.alpha = np.linalg.eigvalsh(A + A.T)[0] / 2
        else:
            self.alpha = scipy.linalg.svdvals(self.Z.T @ A @ self.Z)[-1]
        phi = (self.M_a / self.alpha) ** (0.5 if "definite" in self.kind and self.kind != "indefinite" else 1)
        self.upsilon = phi if self.kind in ("definite", "coercive") else 1 + phi
        self.epsilon_0 = (self.beta / self.upsilon) ** 2 / self.M_a

    def table(self, eps):
        """C2, C3 and C4 of the first table."""
        M_a, M_D, alpha, beta, Y = self.M_a, self.M_D, self.alpha, self.beta, self.upsilon
        if self.kind == "indefinite":
            return np.array([Y**2 / beta**2, Y / beta, M_a * Y / beta**2]) / (1 - eps / self.epsilon_0)
        coercive_3 = Y * M_D / np.sqrt((eps * alpha * Y**2 + beta**2) * (eps * alpha + M_D**2))
        symmetric_4 = M_a / (eps * M_a + beta**2)
        return {
            "semidefinite": (Y**2 / beta**2, Y / beta, symmetric_4),
            "coercive": (Y**3 / (eps * alpha * Y**2 + beta**2), coercive_3, M_a * Y / (eps * M_a * Y + beta**2)),
            "definite": (Y**2 / (eps * M_a + beta**2), coercive_3, symmetric_4),
        }[self.kind]

    def rho_and_rate(self):
        """A ρ for which the iteration converges, and the bound on its rate."""
        if self.kind == "indefinite":
            rho_0 = (1 + 1 / self.upsilon) / self.epsilon_0
            return 1.1 * rho_0, rho_0 / (self.upsilon * 0.1 * rho_0 + 1.1 * rho_0)
        size = self.M_a * (self.upsilon if self.kind == "coercive" else 1)
        return 0.7, size / (size + 0.7 * self.beta**2)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("rho", "lam"), [(0.8, 0.8), (0.5, 2.0), (1.5, 1.0)])
def test_errors_are_exactly_those_of_section_six(seed, rho, lam):
    saddle = Saddle.random(seed)
    u, p = saddle.solve()
    squares, z = scipy.linalg.eigh(saddle.B.T @ np.linalg.solve(saddle.M, saddle.B), saddle.A)
    sigma, z = np.sqrt(squares[-5:]), z[:, -5:]
    psi = np.linalg.solve(saddle.M, saddle.B @ z) / sigma
    excitation = saddle.f @ z - saddle.G @ psi / sigma
    factor = (1 + (lam - rho) * sigma**2) / (1 + lam * sigma**2)
    for n in 1, 2, 4:
        u_n, p_n = iterate(saddle, rho, lam, n)
        by_mode = factor ** (n - 1) / (1 + lam * sigma**2) * excitation
        errors = np.sqrt((u - u_n) @ saddle.A @ (u - u_n)), q_norm(saddle, p - p_n), defect(saddle, u_n)
        formulas = np.linalg.norm([by_mode, factor**n * excitation / sigma, sigma * by_mode], axis=1)
        np.testing.assert_allclose(errors, formulas, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_rate_respects_its_bound_and_the_defect_bounds_the_error(seed, kind):
    saddle = Saddle.random(seed, kind)
    known, (u, p) = Constants(saddle, kind), saddle.solve()
    rho, rate = known.rho_and_rate()
    assert rate < 1
    error = q_norm(saddle, p)
    for n in 1, 2, 3:
        u_n, p_n = iterate(saddle, rho, rho, n)
        error, previous = q_norm(saddle, p - p_n), error
        assert error <= rate * previous
        assert np.linalg.norm(u - u_n) <= known.upsilon / known.beta * defect(saddle, u_n)
        assert error <= known.M_a * known.upsilon / known.beta**2 * defect(saddle, u_n)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("data", ["F", "G"])
def test_stability_constants_bound_the_penalised_solution(seed, kind, data):
    saddle = Saddle.random(seed, kind)
    (saddle.G if data == "F" else saddle.f)[:] = 0
    known = Constants(saddle, kind)
    A, Z = saddle.A, known.Z
    F_hat = np.linalg.norm(saddle.f @ scipy.linalg.null_space(Z.T @ A))
    G = q_norm(saddle, np.linalg.solve(saddle.M, saddle.G))
    for eps in np.array([0.01, 0.9]) * (known.epsilon_0 if kind == "indefinite" else 10):
        u, p = iterate(saddle, 1 / eps, 1 / eps, 1)  # the first iterate is the penalty method
        z = Z @ np.linalg.solve(Z.T @ A @ Z, Z.T @ A @ u)
        C2, C3, C4 = known.table(eps)
        assert np.linalg.norm(z) <= np.linalg.norm(saddle.f @ Z) / known.alpha + 1e-7 * np.linalg.norm(u)
        assert np.linalg.norm(u - z) <= eps * C2 * F_hat + C3 * G
        assert q_norm(saddle, p) <= C3 * F_hat + C4 * G


@pytest.mark.parametrize("seed", SEEDS)
def test_maximally_rank_deficient_operator_takes_two_steps(seed):
    saddle = Saddle.random(seed)
    kept = np.random.default_rng(seed).normal(size=(14, 9))
    saddle.A = kept @ kept.T
    solver = saddle.solver({"pc_ipm_rho": 3.0, "pc_ipm_acceleration": "none"})
    assert relative(solver(saddle.b), np.linalg.solve(saddle.K, saddle.b)) < 1e-11
    assert solver.plugin.iterations == 2


def three_by_three(options):
    """α₁ = −4 and β = 1, so A + ρP is singular at ρ = 1/ε = 4."""
    saddle = Saddle(np.diag([5.0, -4.0]), np.array([[0.0, 1.0]]), np.eye(1), np.array([5.0, 2.0]), np.array([3.0]))
    return saddle.solver(options), saddle.b


@pytest.mark.parallel([1, 3])
def test_three_by_three_example_fails_cleanly_at_its_singular_penalty():
    solver, b = three_by_three({"pc_ipm_rho": 4})
    with warns("singular.*pc_ipm_rho"):
        solver(b)
    assert solver.reason < 0
    assert solver.plugin.reason < 0


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("options", [{}, {"pc_ipm_rho": 5}, {"pc_ipm_rho": 1}], ids=str)
def test_three_by_three_example_is_solved_at_any_other(options):
    solver, b = three_by_three(options)
    np.testing.assert_allclose(solver(b), [1, 3, 14], rtol=1e-10)
