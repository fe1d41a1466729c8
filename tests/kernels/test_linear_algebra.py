import itertools

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from fastfish_kernels.compiler.linear import factorize
from fastfish_kernels.compiler.program import Map
from fastfish_kernels.compiler.trace import Inputs
from fastfish_kernels.eigenvalues import eigenvalues


def worst_eigenvalue_error(matrices, expected=None):
    n = matrices.shape[1]
    real, imag = eigenvalues(n, list(itertools.product(range(n), repeat=2)), matrices.reshape(-1, n * n).T)
    worst = 0
    for got, want in zip((real + 1j * imag).T, np.linalg.eigvals(matrices) if expected is None else expected):
        assert np.isfinite(got).all()
        gaps = np.abs(got[:, None] - want)
        worst = max(worst, gaps[linear_sum_assignment(gaps)].max() / (np.abs(want).max() or 1))
    return worst


def rotated(random, matrix, count=200):
    q = np.linalg.qr(random.normal(size=(count, *matrix.shape)))[0]
    return q @ matrix @ q.transpose(0, 2, 1)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 6, 12, 40])
def test_eigenvalues_of_random_and_sparse_matrices(n):
    random = np.random.default_rng(n)
    matrices = random.normal(size=(300, n, n))
    assert worst_eigenvalue_error(matrices) < 1e-11
    assert worst_eigenvalue_error(matrices * (random.random(matrices.shape) < 0.5) + np.diag(np.arange(n))) < 1e-10


@pytest.mark.parametrize("n", [2, 3, 4, 6])
def test_repeated_and_defective_eigenvalues(n):
    random = np.random.default_rng(n)
    assert worst_eigenvalue_error(rotated(random, np.diag([-0.3] * (n - 1) + [2.0]))) < 1e-13
    # A Jordan block of size n is known only to the n-th root of the rounding error.
    assert worst_eigenvalue_error(rotated(random, np.eye(n) + np.eye(n, k=1))) < 10 * 1e-16 ** (1 / n)
    assert worst_eigenvalue_error(np.array([np.roll(np.eye(n), 1, axis=0), np.zeros((n, n)), np.ones((n, n))])) < 1e-13


@pytest.mark.parametrize("n", [2, 3, 4, 6])
@pytest.mark.parametrize("size", [1e-100, 1.0, 1e100])
def test_badly_scaled_matrices(n, size):
    random = np.random.default_rng(n)
    matrices, units = size * random.normal(size=(200, n, n)), 10 ** random.uniform(-12, 12, (200, n, 1))
    assert worst_eigenvalue_error(matrices * units / units.transpose(0, 2, 1), np.linalg.eigvals(matrices)) < 1e-11


def test_small_eigenvalue_beside_large_ones_keeps_its_digits():
    spectrum = np.array([-1e-5, -0.3, -20.0, -1e3])
    matrices = rotated(np.random.default_rng(0), np.diag(spectrum))
    real, _ = eigenvalues(4, list(itertools.product(range(4), repeat=2)), matrices.reshape(-1, 16).T)
    np.testing.assert_allclose(real.max(axis=0), -1e-5, rtol=1e-6)


def test_matrix_that_is_not_finite_gives_nan_and_spares_its_neighbours():
    values = np.random.default_rng(0).normal(size=(16, 3))
    values[1, :2] = np.nan, np.inf
    real, _ = eigenvalues(4, list(itertools.product(range(4), repeat=2)), values)
    assert np.isnan(real).any(axis=0).tolist() == [True, True, False]


@pytest.mark.parametrize("n", [1, 3, 8, 14])
def test_linear_systems_with_a_zero_diagonal(n):
    random = np.random.default_rng(n)
    places = [(i, j) for i in range(n) for j in range(n) if i != j or n == 1]
    matrices, rhs = np.zeros((101, n, n)), random.normal(size=(n, 101))
    matrices[:, *zip(*places)] = entries = random.normal(size=(101, len(places)))
    inputs = Inputs()
    x = factorize(n, dict(zip(places, inputs.rows("a", len(places)))))(inputs.rows("b", n))
    got = Map("solve", inputs, {"x": x})({"a": entries.T, "b": rhs}, 101)["x"]
    np.testing.assert_allclose(got.T, np.linalg.solve(matrices, rhs.T[..., None])[..., 0], rtol=1e-8)
