"""State-space fits of albacore beside TMB, JAGS and NumPyro; and a stock of ten ages. It needs R with TMB, and jags.

fastfish is timed for the whole warm fit, from wide ranges and with its paths and residuals. TMB starts near the
optimum, and both have one core. For the posterior fastfish has both cores; each peer is held to one, counts double,
and is timed for its sampling alone.
"""

import itertools
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

import fastfish as ff
from fastfish_kernels import Array
from timing import on_one_core, seconds, spread, verdict

ROOT = Path(__file__).parent.parent
MODEL = ROOT / "examples" / "assessment.toml"
_, CATCH, INDEX = np.loadtxt(ROOT / "examples" / "albacore.csv", delimiter=",", skiprows=1).T
TURNS = 3
CORES = 2
RANGES = {"r": (0.01, 2), "K": (50, 5000), "q": (1e-4, 10)}
NAMES = ("r", "K", "q", "sigma2", "tau2")

# Takes a seed. Returns seconds, and draws by chain, draw and parameter.
Sampling = Callable[[int], tuple[float, Array]]


@on_one_core()
def beside_tmb(folder: Path) -> None:
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(["Rscript", "albacore.R"], cwd=folder, text=True, bufsize=1, **pipes) as peer:
        assert peer.stdin and peer.stdout
        turns = []
        for seed in range(2 * TURNS + 2):
            peer.stdin.write("go\n")
            theirs, nll, *ends = map(float, next(line for line in peer.stdout if "result" in line).split()[1:])
            start = time.perf_counter()
            fit = ff.fit(MODEL, {**RANGES, "tau": (0.01, 1), "sigma": 0.05}, state_space=True, seed=seed, workers=1)
            turns.append((time.perf_counter() - start, theirs))
    ours, of_tmb = np.array(turns[1:]).T
    gap = np.abs(np.ravel(list(fit["interval"].values())) / ends - 1).max()
    print(f"a fit with profile intervals: {spread(ours)} s, TMB {spread(of_tmb)} s; ratio {verdict(of_tmb / ours, 2)}")
    print(f"  nll {fit['nll']:.4f} and {nll:.4f}; the ends differ by at most {gap:.1%}", flush=True)


def with_fastfish(folder: Path, count: int) -> Sampling:
    definition = tomllib.loads(ff.Model.load(MODEL).text)
    definition["parameters"] |= {"sigma2": 0.003, "tau2": 0.01, "sigma": "sqrt(sigma2)", "tau": "sqrt(tau2)"}
    definition["priors"] = {
        "K": "lognormal(5.042905, 0.515685)",
        "r": "lognormal(-1.38, 0.509978)",
        "q": "loguniform()",
    }
    definition["priors"] |= {
        "sigma2": "inverse_gamma(3.785518, 0.010223)",
        "tau2": "inverse_gamma(1.708603, 0.008613854)",
    }
    model, ranges = ff.Model.from_dict(definition), {**RANGES, "sigma2": (1e-5, 1), "tau2": (1e-4, 1)}

    def sample(seed: int) -> tuple[float, Array]:
        out = folder / "fit.nc"
        taken = seconds(
            lambda: ff.fit(
                model, ranges, state_space=True, posterior=count, seed=seed, workers=CORES, out=out, overwrite=True
            )
        )
        saved = xr.load_dataset(out, group="posterior")
        return taken, np.stack([saved[name].values for name in NAMES], axis=-1)

    return sample


def with_jags(folder: Path) -> Sampling:
    (folder / "data.R").write_text(
        f"landings <- c{tuple(CATCH.tolist())}\nlog_index <- c{tuple(np.log(INDEX).tolist())}\n"
    )

    def run(seed: int, sweeps: int) -> float:
        starts = f"log_K <- 5.6\nlog_r <- -1.2\nlog_qK <- 4.2\nz <- c{tuple(np.log(INDEX / 70).tolist())}\n"
        (folder / "starts.R").write_text(
            f'{starts}".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {seed + 1}\n'
        )
        script = ["model in albacore.bug", "data in data.R", "compile", "parameters in starts.R", "initialize"]
        script += ["update 3000", *(f"monitor {name}, thin(10)" for name in NAMES), f"update {sweeps}", "coda *", ""]
        (folder / "script").write_text("\n".join(script))
        return seconds(lambda: subprocess.run(["jags", "script"], cwd=folder, check=True, capture_output=True))

    @on_one_core()
    def sample(seed: int) -> tuple[float, Array]:
        burn_in = run(seed, 10)
        taken = run(seed, 60_000) - burn_in
        order = [line.split()[0] for line in (folder / "CODAindex.txt").read_text().splitlines()]
        draws = np.loadtxt(folder / "CODAchain1.txt")[:, 1].reshape(len(NAMES), -1)
        return taken / CORES, draws[list(map(order.index, NAMES))].T[None]

    return sample


def with_nuts() -> Sampling:
    """The states are logarithms of B/K, so that the density needs no loop; and the mass matrix is dense."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro.infer import MCMC, NUTS

    numpyro.enable_x64()

    def potential(x: Any) -> Any:
        (r, K, _, sigma2, tau2), z = jnp.exp(x[:5]), x[5:]
        share = jnp.exp(z[:-1])
        expected = jnp.append(0.0, jnp.log(jnp.maximum(share * (1 + r * (1 - share)) - CATCH[:-1] / K, 1e-3)))
        of_priors = ((x[0] + 1.38) / 0.509978) ** 2 / 2 + ((x[1] - 5.042905) / 0.515685) ** 2 / 2
        of_process = (3.785518 + len(z) / 2) * x[3] + (0.010223 + ((z - expected) ** 2).sum() / 2) / sigma2
        squares = ((np.log(INDEX) - x[1] - x[2] - z) ** 2).sum()
        return of_priors + of_process + (1.708603 + len(z) / 2) * x[4] + (0.008613854 + squares / 2) / tau2

    kernel = NUTS(potential_fn=potential, dense_mass=True)
    warm_up = MCMC(kernel, num_warmup=3000, num_samples=1, progress_bar=False)
    warm_up.warmup(jax.random.key(0), init_params=np.log([0.3, 275, 0.24, 0.003, 0.012, *INDEX / 70]))
    steps = jax.jit(
        lambda state: jax.lax.scan(lambda old, _: (new := kernel.sample(old, (), {}), new.z), state, length=8000)
    )
    states = [jax.block_until_ready(steps(warm_up.post_warmup_state))[0]]

    @on_one_core()
    def sample(seed: int) -> tuple[float, Array]:
        start = time.perf_counter()
        states[0], chain = jax.block_until_ready(steps(states[0]))
        return (time.perf_counter() - start) / CORES, np.exp(np.array(chain)[None, :, :5])

    return sample


def posteriors(folder: Path) -> None:
    ours = {f"fastfish, {count:,} draws": with_fastfish(folder, count) for count in (4000, 40_000)}
    contenders = {**ours, "JAGS": with_jags(folder), "NUTS": with_nuts()}
    next(iter(ours.values()))(0)
    turns = [{name: sample(seed) for name, sample in contenders.items()} for seed in range(1, TURNS + 1)]
    rates = {}
    for name in contenders:
        own = [turn[name] for turn in turns]
        rates[name] = np.array([array_stats.ess(np.moveaxis(x, 2, 0), method="bulk").min() / taken for taken, x in own])
        means = np.mean([draws.mean(axis=(0, 1)) for _, draws in own], axis=0)
        print(f"{name}: {spread(rates[name])} effective samples a second; means", *(f"{x:.4g}" for x in means))
    for name, (peer, target) in itertools.product(ours, {"JAGS": 10, "NUTS": 3}.items()):
        print(f"{name}, over {peer}: {verdict(rates[name] / rates[peer], target)}", flush=True)


def by_age() -> None:
    sys.path.append(str(ROOT / "tests"))
    from filters import AGE_RANGES, stock_by_age

    taken = [seconds(lambda: ff.fit(stock_by_age(seed)[0], AGE_RANGES, state_space=True)) for seed in range(3)]  # noqa: B023
    print(f"ten ages and 40 years of recruitment, seconds: {verdict(np.array(taken), most=60)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ff.FastfishWarning)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(shutil.copytree(Path(__file__).parent / "peers", Path(name) / "peers"))
        shutil.copy(ROOT / "examples" / "albacore.csv", scratch)
        parts = {"tmb": lambda: beside_tmb(scratch), "posterior": lambda: posteriors(scratch), "ages": by_age}
        for key in sys.argv[1:] or parts:
            parts[key]()
