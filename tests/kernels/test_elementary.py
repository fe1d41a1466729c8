import numpy as np
import pytest

from fastfish_kernels.compiler import Formulas, elementary

SPECIAL = np.array([0, 1, -1, 2, -2, 0.5, -0.5, 3, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 1.7e308, 709.7, -745.0])


def on_lanes(function, *columns):
    return Formulas.traced(len(columns), 0, lambda t, y, p: {0: function(*y)}).evaluate(0.0, np.array(columns), [])[0]


def samples(seed):
    random = np.random.default_rng(seed)
    any_double = random.integers(0, 2**64, 40_000, dtype=np.uint64).view(float)
    turns = np.arange(-500, 500) * np.pi / 2
    return np.concatenate([any_double, random.uniform(-760, 760, 20_000), random.normal(size=20_000), turns, SPECIAL])


@pytest.mark.parametrize("name", ["exp", "log", "sqrt", "sin", "cos", "tanh", "floor"])
def test_function_matches_numpy_everywhere(name):
    got = on_lanes(getattr(elementary, name), x := samples(0))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(got, getattr(np, name)(x), rtol=1e-15, atol=1e-323)


@pytest.mark.parametrize(("name", "rtol"), [("power", 3e-13), ("mod", 0), ("minimum", 0), ("maximum", 0)])
def test_function_of_two_matches_numpy_everywhere(name, rtol):
    a = np.append(samples(1), np.repeat(SPECIAL, len(SPECIAL)))
    b = np.append(np.random.default_rng(2).permutation(samples(2)), np.tile(SPECIAL, len(SPECIAL)))
    got = on_lanes(getattr(elementary, name), a, b)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(got, getattr(np, name)(a, b), rtol=rtol, atol=1e-322 * bool(rtol))


@pytest.mark.parametrize(("degree", "rtol"), [(5, 3e-7), (7, 2e-10), (9, 1e-13), (10, 1e-13)])
def test_quick_exp_has_its_precision_and_limits(degree, rtol):
    x = np.append(np.linspace(-707, 709, 50_001), [0, -1e300, -np.inf, 710, np.inf, np.nan])
    got = on_lanes(lambda x: elementary.quick_exp(x, degree), x)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(got, np.exp(x), rtol=rtol)
