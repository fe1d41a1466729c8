"""Every command on every kind of model. Each kind is two logistic stocks, of which the first is fished."""

import gc
import warnings
import weakref

import numpy as np
import pytest

import fastfish as ff
from fastfish._engine import tasks
from helpers import toml

COMMON = """
    t_end = 40
    parameters = { r = 0.5, E = 0.1 }
    observations.survey = { times = [1, 2, 3, 4], values = [0.9, 0.88, 0.85, 0.84], expect = "{x}", error = "lognormal", sd = 0.05 }
    fleets.boats = { stock = "{x}", effort = "E", catchability = 1, price = 2, cost = 0.4 }
"""  # noqa: E501
X, Y = "r*x*(1 - x) - E*x", "r*y*(1 - y)"
EACH = "r*N[p]*(1 - N[p]) - where(p == 1, E, 0)*N[p]"


def two(key, x, y, more=""):
    return f'states.x = {{ {key} = "{x}", initial = 1 {more} }}\nstates.y = {{ {key} = "{y}", initial = 0.5 }}'


KINDS = {
    "small flow": two("rate", X, Y),
    "indices": f'indices.p = 2\nstates."N[p]" = {{ rate = "{EACH}", initial = 1 }}',
    "large flow": f'indices.p = 210\nstates."N[p]" = {{ rate = "{EACH}", initial = 1 }}',
    "yearly": two("next", f"x + {X}", f"y + {Y}"),
    "map of events": f"""states = {{ x.initial = 1, y.initial = 0.5 }}
        events.year = {{ every = 1, set = {{ x = "x + {X}", y = "y + {Y}" }} }}""",
    "implicit": two("rate", "r*x*(1 - x) - F*x", Y)
    + '\ndefinitions.F = { solve = "F^3 + F == E^3 + E", min = 0, max = 9 }',
    "seasons": two("rate", X, "r*y*(1 - y)*(1 + 0.5*sin(2*pi*t))"),
    "noise": two("rate", X, Y, ', noise = "1e-4*x"'),
}


def equilibrium(result, x):
    return (result.x_eq if x == "x" else result.N_eq[..., 0]).values


def first(values, x):
    return values["x"] if x == "x" else values["N"][0]


def simulate(model, x, y):
    assert first(ff.simulate(model).isel(time=-1), x) == pytest.approx(0.8, rel=1e-3)


def sweep(model, x, y):
    assert equilibrium(ff.sweep(model, {"E": [0.1, 0.3, 0.6]}), x) == pytest.approx([0.8, 0.4, 0], abs=1e-6)


def sensitivity(model, x, y):
    result = ff.sweep(model, sensitivity="E", replicates=0)
    assert (result.d_x_eq_d_E if x == "x" else result.d_N_eq_d_E[0]) == pytest.approx(-2, rel=1e-5)


def attractor(model, x, y):
    result = ff.sweep(model, attractor=True, t_end=100)
    assert (result.x_mean if x == "x" else result.N_mean[0]) == pytest.approx(0.8, rel=1e-3)


def replicates(model, x, y):
    result = ff.sweep(model, replicates=4)
    assert (result.mean_x if x == "x" else result.mean_N[0]) == pytest.approx(0.8, rel=1e-2)


def equilibria(model, x, y):
    assert first(ff.equilibria(model)[0]["state"], x) == pytest.approx(0.8)


def bifurcations(model, x, y):
    found = ff.bifurcations(model, {"E": (0.2, 0.9)})
    assert {round(event["value"], 6) for event in found if event["changes_stability"]} == {0.5}


def yields(model, x, y):
    assert ff.yields(model)["fleets"]["boats"]["whole_model"]["msy"] == pytest.approx(0.125, rel=1e-5)


def optimize(model, x, y):
    assert ff.optimize(model, discount=0)["state"]["E"] == pytest.approx(0.2)


def phase(model, x, y):
    ends = [line.get_xdata()[-1] for line in ff.phase(model, x, y).axes[0].lines if len(line.get_xdata())]
    assert np.isclose(ends, 0.8, atol=1e-3).any()


def sobol(model, x, y):
    (total,) = (v for name, v in ff.sobol(model, {"E": (0, 0.2), "r": (0.5, 0.5001)}, of=[x], n=64, replicates=0).items() if name.endswith("total"))  # fmt: skip
    assert total.values == pytest.approx([1, 0], abs=0.1)


def fit(model, x, y):
    assert 0.05 < ff.fit(model, {"E": (0.01, 0.4)})["estimate"]["E"] < 0.15


def control(model, x, y):
    path = ff.control(model, {"E": (0.1, 0.4)}, maximize=x, t_end=10, intervals=5)
    assert path.E[0] == 0.1 and path.objective == pytest.approx(0.8, rel=5e-3)


COMMANDS = (control, simulate, sweep, sensitivity, attractor, replicates, equilibria, bifurcations, yields, optimize, phase, sobol, fit)  # fmt: skip

# A refusal is for size, or for a question that has no meaning, and says which.
REFUSED = {
    **{
        ("seasons", command): "depend on t, so it has no equilibria" for command in (equilibria, bifurcations, optimize)
    },
    **{("large flow", command): "too large" for command in (optimize, phase)},
    ("large flow", control): "the limit is 100",
    ("implicit", control): "an implicit definition in a model with rates",
}


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_command_takes_every_kind_of_model(kind, command):
    x, y = ("N[1]", "N[2]") if "indices" in KINDS[kind] else ("x", "y")
    model = toml(COMMON.replace("{x}", x) + KINDS[kind])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.FastfishWarning)
        if reason := REFUSED.get((kind, command)):
            with pytest.raises(ff.InputError, match=reason):
                command(model, x, y)
        else:
            command(model, x, y)


@pytest.mark.parametrize("kind", KINDS)
def test_a_chunk_is_freed_without_the_garbage_collector(kind, monkeypatch):
    """The command line collects so seldom that a sweep would otherwise keep all its chunks in memory."""
    batches, batch_for = weakref.WeakSet(), tasks.batch_for
    monkeypatch.setattr(tasks, "batch_for", lambda *given: batches.add(batch := batch_for(*given)) or batch)
    gc.disable()
    try:
        assert (
            ff.sweep(toml("parameters = { r = 0.5, E = 0.1 }\nt_end = 40\n" + KINDS[kind]), {"E": [0.1, 0.3]}).E.size
            == 2
        )
        assert not batches
    finally:
        gc.enable()
