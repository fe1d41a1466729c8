"""Recomputes the tables and figures of Mpele, Nkansah-Gyekye and Makinde's paper on taxation."""

import tomllib
from typing import Any

from figures import RK4, show, show_eigenvalues, time_series

import fastfish as ff

MODEL = ff.Model.load("three-species")
PRINTED_STATE = (18.42007701, 18.68227930, 18.44046469, 52.33009441, 32.12458529, 11.00278572)
PRINTED_TAXES = (85.57052, 217.86725, 90.05722)


def gain_from_a_nudge(state: Any) -> float:
    """Returns the slope of the present value when eps*exp(-t) is added to E3. At an optimum it is zero."""
    definition = tomllib.loads(MODEL.text)
    start = dict(zip(MODEL.states, state))
    definition["parameters"] |= {"eps": 0, "E1": start["E1"], "E2": start["E2"]}
    definition["definitions"] = {"E3": f"{start['E3']} + eps*exp(-t)"}
    definition["states"] = {name: {**definition["states"][name], "initial": start[name]} for name in "xyz"}
    definition["states"]["value"] = {"rate": "exp(-5*t)*rent", "initial": 0}
    del definition["fleets"]
    return float(ff.sweep(ff.Model.from_dict(definition), sensitivity="eps", t_end=8, rtol=1e-12, **RK4).d_value_d_eps)


found = ff.equilibria(MODEL)
show("Feasible equilibria (printed: 18)", len(found))
show("Coexistence", *found[0]["state"].values())
show_eigenvalues(found[0])

show("Optimal policy", *MODEL.states, "tau1", "tau2", "tau3")
show("  printed, delta = 5", *PRINTED_STATE, *PRINTED_TAXES)
optima: dict[float, Any] = {delta: ff.optimize(MODEL, discount=delta) for delta in (5, 1, 0.05)}
for delta, optimum in optima.items():
    show(f"  computed, delta = {delta}", *optimum["state"].values(), *optimum["tax"].values())
show("Gain from more E3: printed, computed", *map(gain_from_a_nudge, (PRINTED_STATE, optima[5]["state"].values())))

time_series("three-species", MODEL.name, {}, t_end=50)
time_series("three-species-optimal-tax", MODEL.name, optima[5]["tax"], t_end=50)
fixed_effort = {"phi1": 0, "phi2": 0, "phi3": 0, "E1_initial": 20, "E2_initial": 30, "E3_initial": 10}
for k, (stock, taxes, efforts) in enumerate(
    (("x", [0, 300, 900], [0, 20, 100]), ("y", [0, 500, 1500], [10, 30, 60]), ("z", [0, 200, 600], [0, 10, 15])), 1
):
    time_series(f"three-species-tax-{k}", MODEL.name, {f"tau{k}": taxes}, [stock, f"E{k}"], t_end=50)
    time_series(f"three-species-effort-{k}", MODEL.name, {**fixed_effort, f"E{k}_initial": efforts}, [stock], t_end=50)
