"""Published values are from the Bari test set for initial value problems."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfish as ff
from helpers import VAN_DER_POL, model, reference, words


def test_van_der_pol_beside_points_that_are_not_stiff():
    result = ff.sweep(VAN_DER_POL, {"mu": [1, 1000]}, t_end=2000)
    assert_allclose([result.x[1], result.y[1]], [1.706167732170469, -8.928097010248125e-4], rtol=1e-3)
    assert result.isel(mu=[0]).equals(ff.sweep(VAN_DER_POL, {"mu": [1]}, t_end=2000))


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize(
    ("rates", "start", "t_end", "want"),
    [
        (
            ["-0.04*a + 1e4*b*c", "0.04*a - 1e4*b*c - 3e7*b^2", "3e7*b^2"],
            [1, 0, 0],
            1e11,
            [0.2083340149701255e-07, 0.8333360770334713e-13, 0.9999999791665050],
        ),
        (
            ["77.27*(b + a*(1 - 8.375e-6*a - b))", "(c - (1 + a)*b)/77.27", "0.161*(a - c)"],
            [1, 2, 3],
            360,
            [1.000814870318523, 1228.178521549917, 132.0554942846706],
        ),
        (
            [
                "-1.71*a + 0.43*b + 8.32*c + 0.0007", "1.71*a - 8.75*b", "-10.03*c + 0.43*d + 0.035*e",
                "8.32*b + 1.71*c - 1.12*d", "-1.745*e + 0.43*f + 0.43*g", "-280*f*h + 0.69*d + 1.71*e - 0.43*f + 0.69*g",
                "280*f*h - 1.81*g", "-280*f*h + 1.81*g",
            ],
            [1, 0, 0, 0, 0, 0, 0, 0.0057],
            321.8122,
            [7.371312573e-4, 1.442485726e-4, 5.888729741e-5, 1.175651343e-3, 2.386356199e-3, 6.238968253e-3, 2.849998395e-3, 2.850001605e-3],
        ),
    ],
    ids=["robertson", "oregonator", "hires"],
)  # fmt: skip
def test_published_stiff_problems(rates, start, t_end, want, signed):
    names = "abcdefgh"[: len(rates)]
    result = ff.sweep(model(dict(zip(names, zip(rates, start))), signed), t_end=t_end)
    assert words(result.status) == "ok"
    assert_allclose([result[name] for name in names], want, rtol=1e-3)


def test_stiffness_over_many_orders_of_magnitude_with_forcing_and_times():
    follower = model({"x": ("k*(2 + cos(t) - x) - sin(t)", 3)}, k=1)
    result = ff.simulate(follower, {"k": "1:1e14:8:log"}, times="0:20:5")
    assert_allclose(result.x, (2 + np.cos(result.time)).broadcast_like(result.x), rtol=1e-4)


def test_stiff_patch_model_with_a_large_jacobian():
    n = 12
    states = {f"x{i}": (f"{1 + i / n}*x{i}*(1 - x{i}) + D*(x{(i + 1) % n} - x{i})", 0.01 * (i + 1)) for i in range(n)}
    result = ff.sweep(model(states, D=1e6), t_end=2)
    growth = 1 + np.arange(n) / n
    want = reference(
        lambda t, x: growth * x * (1 - x) + 1e6 * (np.roll(x, -1) - x),
        0.01 * np.arange(1, n + 1),
        2,
        "Radau",
        rtol=1e-8,
    )
    assert_allclose([result[name] for name in states], want, rtol=1e-4)
    assert_allclose(result.x3_eq, 1, rtol=1e-9)
