"""Effective samples a second of the posterior, beside vectorised emcee over Numba and NumPyro's NUTS over JAX.

fastfish is timed for the whole warm fit: search, intervals, warm-up, draws and file, on both cores. Each peer is held
to one core, and counts double. Both take the same steps of RK4. One emcee starts around the best fit, which it is
given, and discards its burn-in. The other emcee and NUTS start at draws of fastfish, so only their sampling is timed.
"""

import functools
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

import fastfish as ff
from fastfish._bench.yardstick import vector_share
from fastfish_kernels import Array
from timing import on_one_core

EXAMPLES = Path(__file__).parent.parent / "examples"
TURNS = int(os.environ.get("TURNS", 3))
CORES = 2
TARGETS = {"emcee": 3, "NUTS": 5}
# RK4 needs so many steps a year to keep the log posterior within 2e-3, which is what fastfish allows itself.
STEPS_A_YEAR = {"albacore": 1, "pelts": 6}
RANGES = {
    "albacore": {"r": (0.01, 2), "K": (50, 5000), "q": (1e-4, 10), "s": (0.01, 1)},
    "pelts": {"alpha": (0.05, 3), "beta": (1e-3, 1), "gamma": (0.05, 3), "delta": (1e-3, 1)}
    | {"hare_initial": (1, 1000), "lynx_initial": (0.1, 1000), "s_hare": (0.01, 5), "s_lynx": (0.01, 5)},
}
_, CATCH, INDEX = np.loadtxt(EXAMPLES / "albacore.csv", delimiter=",", skiprows=1).T
PELTS = np.loadtxt(EXAMPLES / "pelts.csv", delimiter=",", skiprows=1)[:, 1:]


def log_posterior(name: str, run: Callable[[Any], Any], xp: Any, logs: Any) -> Any:
    """Returns the log posterior density by walker, of the logarithms by parameter and walker. `xp` is NumPy or JAX.

    `run` gives the states by time, state and walker.
    """
    p = xp.exp(logs)
    if name == "albacore":
        residuals = xp.log(INDEX[:, None, None] / (p[2] * run(p)))
        sds = p[3:]
        prior = -logs[0] - ((logs[0] - np.log(0.3)) / 0.5) ** 2 / 2
    else:
        residuals = xp.log(PELTS[..., None] / run(p))
        sds = p[6:]
        prior = -(((p[:4] - np.c_[[1, 0.05] * 2]) / np.c_[[0.5, 0.05] * 2]) ** 2).sum(axis=0) / 2
        prior -= (logs[4:] + (logs[4:] - np.c_[[np.log(10)] * 2 + [-1] * 2]) ** 2 / 2).sum(axis=0)
    nll = ((residuals * residuals).sum(axis=0) / (2 * sds * sds) + len(residuals) * xp.log(sds)).sum(axis=0)
    value = prior + logs.sum(axis=0) - nll
    low, high = np.array(list(RANGES[name].values())).T[..., None]
    return xp.where(((p > low) & (p < high)).all(axis=0) & xp.isfinite(value), value, -np.inf)


def predation(t: Any, y: Any, p: Any) -> Any:
    return (p[0] - p[1] * y[1]) * y[0], (p[3] * y[0] - p[2]) * y[1]


_compiled = numba.njit(fastmath=True, error_model="numpy")
_inlined = numba.njit(fastmath=True, inline="always")
_predation = _inlined(predation)


@_inlined
def _surplus(x: float, r: float, crowding: float, catch: float) -> float:
    return x * (r - crowding * x) - catch


@_compiled
def albacore_in_numba(p: Array, steps: int) -> Array:
    stocks = np.empty((len(CATCH), 1, p.shape[1]))
    r = p[0].copy()
    crowding = p[0] / p[1]
    x = p[1].copy()
    h = 1 / steps
    for year in range(len(CATCH)):
        catch = CATCH[year]
        for j in range(len(x)):
            stocks[year, 0, j] = x[j]
        for _ in range(steps if year < len(CATCH) - 1 else 0):
            for j in range(len(x)):
                k1 = _surplus(x[j], r[j], crowding[j], catch)
                k2 = _surplus(x[j] + h / 2 * k1, r[j], crowding[j], catch)
                k3 = _surplus(x[j] + h / 2 * k2, r[j], crowding[j], catch)
                k4 = _surplus(x[j] + h * k3, r[j], crowding[j], catch)
                x[j] += h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return stocks


@_compiled
def pelts_in_numba(p: Array, steps: int) -> Array:
    animals = np.empty((len(PELTS), 2, p.shape[1]))
    hare = p[4].copy()
    lynx = p[5].copy()
    h = 1 / steps
    for year in range(len(PELTS)):
        for j in range(len(hare)):
            animals[year, 0, j] = hare[j]
            animals[year, 1, j] = lynx[j]
        for _ in range(steps if year < len(PELTS) - 1 else 0):
            for j in range(len(hare)):
                rates = p[0, j], p[1, j], p[2, j], p[3, j]
                k1 = _predation(0.0, (hare[j], lynx[j]), rates)
                k2 = _predation(0.0, (hare[j] + h / 2 * k1[0], lynx[j] + h / 2 * k1[1]), rates)
                k3 = _predation(0.0, (hare[j] + h / 2 * k2[0], lynx[j] + h / 2 * k2[1]), rates)
                k4 = _predation(0.0, (hare[j] + h * k3[0], lynx[j] + h * k3[1]), rates)
                hare[j] += h / 6 * (k1[0] + 2 * (k2[0] + k3[0]) + k4[0])
                lynx[j] += h / 6 * (k1[1] + 2 * (k2[1] + k3[1]) + k4[1])
    return animals


def for_all_walkers(name: str, steps: int, logs: Array) -> Array:
    solver = albacore_in_numba if name == "albacore" else pelts_in_numba
    with np.errstate(all="ignore"):
        return log_posterior(name, lambda p: solver(p, steps), np, np.ascontiguousarray(logs.T))


def check_solver(name: str, draws: Array) -> None:
    coarse, fine = (for_all_walkers(name, steps, np.log(draws)) for steps in (STEPS_A_YEAR[name], 100))
    assert (error := np.median(np.abs(coarse - fine))) < 2e-3, f"RK4 is off by {error}"
    # A loop of unknown length also has scalar copies, for its last few walkers.
    assert vector_share(albacore_in_numba if name == "albacore" else pelts_in_numba) > 0.2, "it was not vectorised"


def in_jax(name: str, p: Any) -> Any:
    """Returns the states by time and state."""
    import jax
    import jax.numpy as jnp

    h = 1 / STEPS_A_YEAR[name]

    def year(y: Any, catch: Any) -> Any:
        def rates(y: Any) -> Any:
            return jnp.array(predation(0.0, y, p)) if name == "pelts" else p[0] * y * (1 - y / p[1]) - catch

        def step(_: Any, y: Any) -> Any:
            k1 = rates(y)
            k2 = rates(y + h / 2 * k1)
            k3 = rates(y + h / 2 * k2)
            return y + h / 6 * (k1 + 2 * (k2 + k3) + rates(y + h * k3))

        return jax.lax.fori_loop(0, STEPS_A_YEAR[name], step, y), y

    return jax.lax.scan(year, *((p[4:6], np.zeros(len(PELTS))) if name == "pelts" else (p[1], CATCH)))[1]


def least_ess(chains: Array) -> float:
    """Returns the least effective sample size of any parameter, from draws by chain, draw and parameter."""
    return float(array_stats.ess(np.moveaxis(chains, 2, 0), method="bulk").min())


def ours(name: str, count: int, seed: int) -> tuple[float, Array]:
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        ff.fit(
            EXAMPLES / f"{name}.toml", RANGES[name], posterior=count, seed=seed, workers=CORES, out=f"{folder}/fit.nc"
        )
        seconds, saved = time.perf_counter() - start, xr.load_dataset(f"{folder}/fit.nc", group="posterior")
    chains = np.stack([saved[key].values for key in RANGES[name]], axis=-1)
    return least_ess(chains) / seconds, np.concatenate(chains)


def with_emcee(name: str, starts: Array, walkers: int, burn_in: int, seed: int) -> tuple[float, Array]:
    import emcee

    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
    density = functools.partial(for_all_walkers, name, STEPS_A_YEAR[name])
    sampler = emcee.EnsembleSampler(walkers, starts.shape[1], density, moves=moves, vectorize=True)
    sampler.random_state = np.random.RandomState(seed).get_state()
    random = np.random.default_rng(seed)
    logs = np.log(random.permutation(np.unique(starts, axis=0)))
    if burn_in:
        logs = logs[np.argmax(density(logs))] + 1e-3 * random.standard_normal(logs.shape)
    with on_one_core():
        start = time.perf_counter()
        sampler.run_mcmc(logs[:walkers], burn_in + 800)
        seconds = time.perf_counter() - start
    chains = np.exp(sampler.get_chain(discard=burn_in, thin=4).swapaxes(0, 1))
    return CORES * least_ess(chains) / seconds, np.concatenate(chains)


def warmed_nuts(name: str, starts: Array, forward: bool) -> Callable[[int], tuple[float, Array]]:
    import jax
    from numpyro.infer import MCMC, NUTS

    def potential(logs: Any) -> Any:
        def run(p: Any) -> Any:
            return in_jax(name, p[:, 0]).reshape(-1, 2 if name == "pelts" else 1, 1)

        return -log_posterior(name, run, jax.numpy, logs[:, None])[0]

    mass = np.cov(np.log(starts).T)
    kernel = NUTS(None, potential, dense_mass=True, inverse_mass_matrix=mass, forward_mode_differentiation=forward)
    warm_up = MCMC(kernel, num_warmup=300, num_samples=1, progress_bar=False)
    warm_up.warmup(jax.random.key(0), init_params=np.log(starts[0]))

    # MCMC.run would compile again in each call.
    @jax.jit
    def sample(state: Any) -> Any:
        return jax.lax.scan(
            lambda chain_state, _: (new := kernel.sample(chain_state, (), {}), new.z), state, length=4000
        )

    states = [jax.block_until_ready(sample(warm_up.post_warmup_state))[0]]

    @on_one_core()
    def timed(seed: int) -> tuple[float, Array]:
        start = time.perf_counter()
        states[0], chains = jax.block_until_ready(sample(states[0]))
        seconds, chains = time.perf_counter() - start, np.exp(np.array(chains))[None]
        return CORES * least_ess(chains) / seconds, np.concatenate(chains)

    return timed


def compare(name: str) -> None:
    starts = ours(name, 4000, 0)[1]
    contenders: dict[str, Callable[[int], tuple[float, Array]]] = {
        "fastfish": functools.partial(ours, name, 4000),
        "fastfish, 40000 draws": functools.partial(ours, name, 40_000),
        "emcee from the best fit": functools.partial(with_emcee, name, starts, 256, 400),
        "emcee, sampling alone": functools.partial(with_emcee, name, starts, 1024, 0),
    }
    check_solver(name, starts)
    if "--without-nuts" not in sys.argv:
        contenders["NUTS, forward"] = warmed_nuts(name, starts, True)
        contenders["NUTS, reverse"] = warmed_nuts(name, starts, False)
    turns = [{key: run(seed) for key, run in contenders.items()} for seed in range(1, TURNS + 1)]
    print(f"{name}: effective samples a second, and fastfish over that; medians of {TURNS} turns")
    for key in contenders:
        rate = statistics.median(turn[key][0] for turn in turns)
        ratio = statistics.median(turn["fastfish"][0] / turn[key][0] for turn in turns)
        gap = np.abs(np.mean([turn[key][1].mean(axis=0) for turn in turns], axis=0) - starts.mean(axis=0)) / starts.std(
            axis=0
        )
        target = "".join(f", target {least}" for peer, least in TARGETS.items() if key.startswith(peer))
        print(f"  {key:24}{rate:9.1f}{ratio:9.2f} x{target}; means differ by at most {gap.max():.2f} sd", flush=True)
    seconds = []
    for seed in range(5):
        start = time.perf_counter()
        ff.fit(EXAMPLES / f"{name}.toml", RANGES[name], seed=seed)
        seconds.append(time.perf_counter() - start)
    print(f"  a warm fit with its intervals: {statistics.median(seconds):.2f} s, target 5")


if __name__ == "__main__":
    import numpyro

    numpyro.enable_x64()
    for model in [name for name in RANGES if name in sys.argv] or RANGES:
        compare(model)
