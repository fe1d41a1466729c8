"""Effective samples a second of the posterior, beside emcee with solve_ivp and NumPyro's NUTS with diffrax.

fastfish is timed for the whole warm fit: search, intervals, warm-up, draws and file. The peers
 start at its draws, and only
their sampling is timed, without compiling or warm-up. All have a tolerance of 1e-6. fastfish and emcee use both
cores; NUTS runs one chain, which counts double.
"""

import functools
import multiprocessing
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy.integrate import solve_ivp

import fastfish as ff
from fastfish_kernels import Array

EXAMPLES = Path(__file__).parent.parent / "examples"
TURNS, CORES, RTOL = int(os.environ.get("TURNS", 3)), 2, 1e-6
TARGETS = {"emcee, solve_ivp": 100, "NUTS, diffrax": 5}

RANGES = {
    "albacore": {"r": (0.01, 2), "K": (50, 5000), "q": (1e-4, 10), "s": (0.01, 1)},
    "pelts": {"alpha": (0.05, 3), "beta": (1e-3, 1), "gamma": (0.05, 3), "delta": (1e-3, 1)}
    | {"hare_initial": (1, 1000), "lynx_initial": (0.1, 1000), "s_hare": (0.01, 5), "s_lynx": (0.01, 5)},
}
_, CATCH, INDEX = np.loadtxt(EXAMPLES / "albacore.csv", delimiter=",", skiprows=1).T
PELTS = np.loadtxt(EXAMPLES / "pelts.csv", delimiter=",", skiprows=1)[:, 1:]


def log_posterior(name: str, run: Callable[[str, Any], Any], xp: Any, logs: Any) -> Any:
    """Returns the log posterior density of the parameters' logarithms. `xp` is NumPy or JAX."""
    p = xp.exp(logs)
    if name == "albacore":
        residuals, sds = xp.log(INDEX / (p[2] * run(name, p))), p[3]
        prior = -logs[0] - ((logs[0] - np.log(0.3)) / 0.5) ** 2 / 2
    else:
        residuals, sds = xp.log(PELTS / run(name, p)), p[6:]
        prior = -(((p[:4] - np.array([1, 0.05] * 2)) / np.array([0.5, 0.05] * 2)) ** 2).sum() / 2
        prior -= (logs[4:] + (logs[4:] - np.array([np.log(10)] * 2 + [-1] * 2)) ** 2 / 2).sum()
    value = prior + logs.sum() - ((residuals / sds) ** 2 / 2 + xp.log(sds)).sum()
    low, high = np.array(list(RANGES[name].values())).T
    return xp.where(((p > low) & (p < high)).all() & xp.isfinite(value), value, -np.inf)


def predation(t: Any, y: Any, p: Any) -> Any:
    return (p[0] - p[1] * y[1]) * y[0], (p[3] * y[0] - p[2]) * y[1]


def by_scipy(name: str, p: Array) -> Array:
    if name == "pelts":
        return solve_ivp(predation, (0, 20), p[4:6], "DOP853", np.arange(21.0), args=(p.tolist(),), rtol=RTOL).y.T
    stocks, (r, k) = [p[1]], p[:2].tolist()
    for catch in CATCH[:-1].tolist():
        year = solve_ivp(lambda t, x, c=catch: r * x * (1 - x / k) - c, (0, 1), stocks[-1:], rtol=RTOL, first_step=1)
        if not year.y[0, -1] > 0:
            return np.full(len(CATCH), np.nan)
        stocks.append(year.y[0, -1])
    return np.array(stocks)


def _in_numpy(name: str, logs: Array) -> float:
    with np.errstate(all="ignore"):
        return float(log_posterior(name, by_scipy, np, logs))


def by_diffrax(name: str, p: Any, forward: bool) -> Any:
    import diffrax
    import jax.numpy as jnp

    times = np.arange(21.0 if name == "pelts" else 23.0)
    if name == "pelts":
        rates, start = lambda t, y, p: jnp.array(predation(t, y, p)), p[4:6]
        control = diffrax.PIDController(RTOL, 1e-9)
    else:
        rates, start = lambda t, x, p: p[0] * x * (1 - x / p[1]) - jnp.array(CATCH)[t.astype(int)], p[1]
        control = diffrax.PIDController(RTOL, 1e-9, jump_ts=times[1:-1])
    return diffrax.diffeqsolve(
        *(diffrax.ODETerm(rates), diffrax.Tsit5(), 0.0, times[-1], 1.0, start, p),
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=control,
        adjoint=diffrax.ForwardMode() if forward else diffrax.RecursiveCheckpointAdjoint(checkpoints=128),
        max_steps=128,
        throw=False,
    ).ys


def least_ess(chains: Array) -> float:
    """Returns the least effective sample size of any parameter, from draws by chain, draw and parameter."""
    return float(array_stats.ess(np.moveaxis(chains, 2, 0), method="bulk").min())


def ours(name: str, seed: int) -> tuple[float, Array]:
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        ff.fit(
            EXAMPLES / f"{name}.toml", RANGES[name], posterior=4000, seed=seed, workers=CORES, out=f"{folder}/fit.nc"
        )
        seconds, saved = time.perf_counter() - start, xr.load_dataset(f"{folder}/fit.nc", group="posterior")
    chains = np.stack([saved[key].values for key in RANGES[name]], axis=-1)
    return least_ess(chains) / seconds, np.concatenate(chains)


def with_emcee(name: str, starts: Array, pool: Any, seed: int) -> tuple[float, Array]:
    import emcee

    walkers, moves = 24, [(emcee.moves.DEMove(), 0.8), (emcee.moves.DESnookerMove(), 0.2)]
    sampler = emcee.EnsembleSampler(walkers, starts.shape[1], functools.partial(_in_numpy, name), pool, moves)
    sampler.random_state = np.random.RandomState(seed).get_state()
    start = time.perf_counter()
    sampler.run_mcmc(np.log(starts[:: len(starts) // walkers][:walkers]), 400)
    seconds, chains = time.perf_counter() - start, np.exp(sampler.get_chain().swapaxes(0, 1))
    return least_ess(chains) / seconds, np.concatenate(chains)


def warmed_nuts(name: str, starts: Array, forward: bool) -> Callable[[int], tuple[float, Array]]:
    import jax
    from numpyro.infer import MCMC, NUTS

    def potential(logs: Any) -> Any:
        return -log_posterior(name, functools.partial(by_diffrax, forward=forward), jax.numpy, logs)

    mass = np.cov(np.log(starts).T)
    kernel = NUTS(None, potential, dense_mass=True, inverse_mass_matrix=mass, forward_mode_differentiation=forward)
    warm_up = MCMC(kernel, num_warmup=300, num_samples=1, progress_bar=False)
    warm_up.warmup(jax.random.key(0), init_params=np.log(starts[0]))

    # MCMC.run would compile again in each call.
    @jax.jit
    def sample(state: Any) -> Any:
        return jax.lax.scan(
            lambda chain_state, _: (new := kernel.sample(chain_state, (), {}), new.z), state, length=1500
        )

    states = [jax.block_until_ready(sample(warm_up.post_warmup_state))[0]]

    def timed(seed: int) -> tuple[float, Array]:
        start = time.perf_counter()
        states[0], chains = jax.block_until_ready(sample(states[0]))
        seconds, chains = time.perf_counter() - start, np.exp(np.array(chains))[None]
        return CORES * least_ess(chains) / seconds, np.concatenate(chains)

    return timed


def compare(name: str, pool: Any) -> None:
    starts = ours(name, 0)[1]
    contenders: dict[str, Callable[[int], tuple[float, Array]]] = {
        "fastfish": functools.partial(ours, name),
        "emcee, solve_ivp": functools.partial(with_emcee, name, starts, pool),
        "NUTS, diffrax, forward": warmed_nuts(name, starts, True),
        "NUTS, diffrax, reverse": warmed_nuts(name, starts, False),
    }
    turns = [{key: run(seed) for key, run in contenders.items()} for seed in range(1, TURNS + 1)]
    print(f"{name}: effective samples a second, and fastfish over that; medians of {TURNS} turns")
    for key in contenders:
        rate = statistics.median(turn[key][0] for turn in turns)
        ratio = statistics.median(turn["fastfish"][0] / turn[key][0] for turn in turns)
        gap = np.abs(np.mean([turn[key][1].mean(axis=0) for turn in turns], axis=0) - starts.mean(axis=0)) / starts.std(
            axis=0
        )
        target = "".join(f", target {least}" for peer, least in TARGETS.items() if key.startswith(peer))
        print(f"  {key:24}{rate:9.1f}{ratio:9.1f} x{target}; means differ by at most {gap.max():.2f} sd", flush=True)
    seconds = []
    for seed in range(5):
        start = time.perf_counter()
        ff.fit(EXAMPLES / f"{name}.toml", RANGES[name], seed=seed)
        seconds.append(time.perf_counter() - start)
    print(f"  a warm fit with its intervals: {statistics.median(seconds):.2f} s, target 5")


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(CORES) as workers:
        import numpyro

        numpyro.enable_x64()
        for model in sys.argv[1:] or RANGES:
            compare(model, workers)
