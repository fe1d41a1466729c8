"""Models by age, patch and species, each with a reference in NumPy."""

import numpy as np

import fastfish as ff
from helpers import DATA, toml

COAST = ff.Model.load(DATA / "coast.toml")
NO_RESERVE = {"share[reserve]": 0, "share[open]": 1}


def coast_step(N, F=0.2, h=0.7, shares=(0.3, 0.7), factor=1.0):
    """Returns the next numbers, the spawning stock and the catch. `N` is by age and patch, and may be complex."""
    age = np.arange(1, 16)[:, None]
    w, mature, selected = 5 * (1 - np.exp(-0.25 * age)) ** 3, 1 / (1 + np.exp(4 - age)), 1 / (1 + np.exp(3 - age))
    B0 = (coast_start((1, 0)) * w * mature).sum()
    fishing = np.array([0, F]) * selected
    left = N * np.exp(-0.2 - fishing)
    ssb = (N * w * mature).sum()
    recruits = 4 * h * 1000 * ssb / (B0 * (1 - h) + ssb * (5 * h - 1)) * factor
    following = np.vstack([np.multiply(shares, recruits), left[:-1]])
    following[-1] += left[-1]
    return following, ssb, (w * (N - left) * fishing / (0.2 + fishing)).sum()


def coast_start(shares=(0.3, 0.7)):
    return np.outer(1000 * np.exp(-0.2 * np.arange(15)) / np.append(np.ones(14), 1 - np.exp(-0.2)), shares)


def coast_after(years, **values):
    N = coast_start(values.get("shares", (0.3, 0.7)))
    for _ in range(years):
        N = coast_step(N, **values)[0]
    return N


def jacobian(step, x):
    """By complex steps, which are exact to rounding."""
    return np.array([step(x + 1e-30j * unit.reshape(x.shape)).imag.ravel() * 1e30 for unit in np.eye(x.size)]).T


def shore(patches, ages=20):
    """A yearly stock along a ring of patches. Larvae spread to the neighbours, and the first patches are closed."""
    return toml(f"""
        t_end = 60
        indices = {{ age = {ages}, patch = {patches} }}
        [parameters]
        F = 0.3
        spread = 0.2
        "weight[age]" = "(1 - exp(-0.3*age))^3"
        "fished[patch]" = "where(patch <= last(patch)/5, 0, 1)"
        [definitions]
        "eggs[patch]" = "sum(N[age, patch]*weight[age], age)"
        "larvae[patch]" = "(1 - 2*spread)*eggs[patch] + spread*(eggs[mod(patch, {patches}) + 1] + eggs[mod(patch - 2, {patches}) + 1])"
        "left[age, patch]" = "N[age, patch]*exp(-0.2 - F*fished[patch])"
        [states."N[age, patch]"]
        initial = "exp(-0.2*age)"
        next = "where(age == 1, 2*larvae[patch]/(1 + larvae[patch]), left[age - 1, patch]) + where(age == last(age), left[age, patch], 0)"
        [outputs]
        ssb = "sum(eggs[patch], patch)"
    """)


def shore_step(N, F, spread=0.2):
    ages, patches = N.shape
    eggs = (1 - np.exp(-0.3 * np.arange(1, ages + 1))) ** 3 @ N
    larvae = (1 - 2 * spread) * eggs + spread * (np.roll(eggs, 1) + np.roll(eggs, -1))
    left = N * np.exp(-0.2 - F * (np.arange(1, patches + 1) > patches / 5))
    following = np.vstack([2 * larvae / (1 + larvae), left[:-1]])
    following[-1] += left[-1]
    return following


def web_numbers(n):
    random = np.random.default_rng(n)
    return random.uniform(0.5, 1.5, n), -np.eye(n) + random.uniform(-0.5, 0.4, (n, n)) / n


def web(n, **more):
    """A Lotka-Volterra food web, all of whose species are fished alike."""
    growth, effects = web_numbers(n)
    rate = "x[i]*(r[i] - F + sum(A[i, j]*x[j], j in species))"
    return ff.Model.from_dict(
        {
            "t_end": 8,
            "indices": {"species": n},
            "parameters": {"F": 0.1, "r[species]": growth, "A[i in species, j in species]": effects},
            "states": {"x[i in species]": {"rate": rate, "initial": 0.2, **more.pop("state", {})}},
            "outputs": {"total": "sum(x[species], species)"},
            **more,
        }
    )


def yearly(next, initial=1, t_end=20, signed=False, more="", **parameters):
    values = ", ".join(f"{name} = {value}" for name, value in parameters.items())
    return toml(f"""
        t_end = {t_end}
        parameters = {{ {values} }}
        states.x = {{ next = "{next}", initial = {initial!r}, signed = {str(signed).lower()} }}
        {more}
    """)
