"""Random runs as a particle filter uses them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastfish as ff
from fastfish._model.parameters import resolve
from fastfish._symbolic.system import system_of
from fastfish_kernels.integrate import Ensemble, Status, random_runs

# An Ornstein-Uhlenbeck process, which a Kalman filter follows exactly.
DRIFTING = {
    "parameters": {"k": 0.5, "s": 0.4, "period": 100},
    "states": {"x": {"rate": "-k*x", "noise": "s", "initial": 1, "signed": True}},
    "events": {"reset": {"every": "period", "set": {"x": 0}}},
    "limits": {"low": "x < 0.5"},
}


def start(replicates, times, n_points=1, **given):
    spec = ff.Model.from_dict(DRIFTING)._spec
    system, values = system_of(spec), resolve(spec, given)
    runnable = np.ones((n_points, replicates), bool)
    p, initial = list(values.values()), [values["x_initial"]]
    ensemble = Ensemble(system.equations(("x",)), system.diffusion(), None, p, initial, runnable, seed=1, step=1 / 32)
    (runs,) = random_runs(ensemble, np.array(times, float))
    return runs


def test_a_particle_filter_gives_the_likelihood_of_a_kalman_filter():
    observations, error, count = {1: 0.9, 2: 0.1, 3.3: 0.5, 5: -0.4}, 0.3, 20_000
    runs, random = start(count, list(observations)), np.random.default_rng(0)
    mean, variance, earlier, got, want = 1.0, 0.0, 0, 0.0, 0.0
    for t, seen in observations.items():
        runs.advance_to(t)
        weights = np.exp(-(((runs.read().values[0, 0] - seen) / error) ** 2) / 2) / error
        got += np.log(weights.mean())
        runs.reorder(random.choice(count, (1, count), p=weights / weights.sum()))

        decay, earlier = np.exp(-0.5 * (t - earlier)), t
        mean, variance = mean * decay, variance * decay**2 + 0.4**2 * (1 - decay**2)
        total = variance + error**2
        want -= ((seen - mean) ** 2 / total + np.log(total)) / 2
        mean, variance = mean + variance / total * (seen - mean), variance * error**2 / total
    assert got == pytest.approx(want, abs=0.04)
    assert_allclose([runs.read().values.mean(), runs.read().values.var()], [mean, variance], atol=0.01)


def test_a_copy_takes_its_ancestors_history_and_parameters_but_not_its_random_numbers():
    rates = np.linspace(0.1, 3, 50)[None]
    runs = start(50, [1, 2], n_points=2, k=rates, s=np.array([[0.0], [0.4]]))
    runs.advance_to(1)
    before, ancestors = runs.read(), np.array([np.arange(50)[::-1], np.full(50, 7)])
    runs.reorder(ancestors)
    for name in ("values", "reached"):
        assert_array_equal(getattr(runs.read(), name)[0], np.take_along_axis(getattr(before, name)[0], ancestors, 1))
    runs.advance_to(2)
    without_noise, with_noise = runs.read().values[0]
    assert_allclose(without_noise, np.exp(-2 * rates[0, ::-1]), rtol=0.02)
    assert len(set(with_noise)) == 50 and (runs.read().status == Status.OK).all()


def test_passing_a_time_is_the_same_as_stopping_at_it():
    stopping, passing = start(30, [0, 1, 90]), start(30, [0, 1, 90])
    for t in (0, 1, 1, 90):
        stopping.advance_to(t)
    passing.advance_to(90)
    assert_array_equal(stopping.read().values, passing.read().values)


def test_what_random_runs_cannot_do():
    runs = start(4, [1, 2], period=np.array([[0.3, 0.4, 0.5, 0.6]]))
    runs.advance_to(2)
    for t in (1, 1.5, 3):
        with pytest.raises(ValueError, match="not among the times"):
            runs.advance_to(t)
    with pytest.raises(ValueError, match="cannot be reordered"):
        runs.reorder(np.zeros((1, 4), int))
