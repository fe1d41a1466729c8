"""Models by age and patch: a map of risk beside Numba and JAX, and how a coast's cost grows with its length.

python benchmarks/ages.py [risk|coast]
"""

import functools
import math
import os
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

import fastfish as ff
from commands import ROOT, command
from fastfish._bench.yardstick import vector_share
from fastfish_kernels import Array
from timing import in_turns, quickest, spread, verdict

GROUNDFISH = ROOT / "examples" / "groundfish.toml"
RESERVES = ROOT / "examples" / "reserves.toml"
GRID = {"target": "0.02:0.5:50", "trigger": "0:0.6:40"}
REPLICATES = 1000
YEARS = 50
AGES = 20
# The peers run every so many of the points, and their times are scaled.
THINNED = 7
TURNS = int(os.environ.get("TURNS", 3))
# From the advised F, so many of Newton's steps land the quota to 1e-6.
NEWTON_STEPS = 3

M, STEEPNESS, R0, SIGMA, ERROR = 0.2, 0.75, 1000.0, 0.6, 0.2
_AGE = np.arange(1, AGES + 1)
_WEIGHT = 8 * (1 - np.exp(-0.2 * _AGE)) ** 3
SELECTED = 1 / (1 + np.exp(1.5 * (4 - _AGE)))
SPAWNING = _WEIGHT / (1 + np.exp(1.5 * (5 - _AGE)))
LANDING = _WEIGHT * SELECTED
UNFISHED = R0 * np.exp(-M * (_AGE - 1)) / np.where(_AGE == AGES, 1 - np.exp(-M), 1)
B0 = float(UNFISHED @ SPAWNING)


def with_numba(real: Any, block: int) -> Callable[..., Array]:
    """Returns a loop on all cores, with a block of replicates innermost, and all its numbers of this type."""
    selected, spawning, landing, unfished = (values.astype(real) for values in (SELECTED, SPAWNING, LANDING, UNFISHED))
    zero, one, m, most_F, limit, eighth = map(real, (0, 1, M, 3, 0.2 * B0, -0.125))
    a, b, c = map(real, (4 * STEEPNESS * R0, B0 * (1 - STEEPNESS), 5 * STEEPNESS - 1))
    series = tuple(real(1 / math.factorial(k)) for k in range(5 if real is np.float32 else 7, -1, -1))

    @numba.njit(fastmath=True, inline="always")
    def survival(z: Any) -> Any:
        """Returns exp(-z) for z up to 3.2, to 1e-8, or in single precision 1e-4. Numba's own is not vectorised."""
        x, y = z * eighth, zero
        for coefficient in series:
            y = y * x + coefficient
        y *= y
        y *= y
        return y * y

    @numba.njit(fastmath=True, error_model="numpy")
    def crossings(target: Any, trigger: Any, errors: Array, factors: Array) -> float:
        N = np.empty((AGES, block), real)
        ssb, F, quota, per_F, slope, has_crossed = np.zeros((6, block), real)
        for age in range(AGES):
            N[age] = unfished[age]
        for year in range(YEARS + 1):
            ssb[:] = zero
            for age in range(AGES):
                for j in range(block):
                    ssb[j] += N[age, j] * spawning[age]
            for j in range(block):
                has_crossed[j] = one if ssb[j] < limit else has_crossed[j]
                F[j] = target * (ssb[j] / trigger if ssb[j] < trigger else one)
            if year == YEARS:
                break
            for turn in range(NEWTON_STEPS):
                per_F[:] = zero
                slope[:] = zero
                for age in range(AGES):
                    for j in range(block):
                        z = m + F[j] * selected[age]
                        left, per_z, weight = survival(z), one / z, N[age, j] * landing[age]
                        dying = (one - left) * per_z
                        per_F[j] += weight * dying
                        slope[j] += weight * selected[age] * (left - dying) * per_z
                for j in range(block):
                    quota[j] = quota[j] if turn else F[j] * per_F[j] * errors[year, j]
                    F[j] = min(F[j] + (quota[j] - F[j] * per_F[j]) / (per_F[j] + F[j] * slope[j]), most_F)
            for j in range(block):
                N[-1, j] *= survival(m + F[j] * selected[-1])
                N[-1, j] += N[-2, j] * survival(m + F[j] * selected[-2])
            for age in range(AGES - 2, 0, -1):
                older, younger = N[age], N[age - 1]
                for j in range(block):
                    older[j] = younger[j] * survival(m + F[j] * selected[age - 1])
            for j in range(block):
                N[0, j] = a * ssb[j] / (b + ssb[j] * c) * factors[year, j]
        return has_crossed.sum()

    @numba.njit(parallel=True)
    def risks(target: Array, trigger: Array, errors: Array, factors: Array) -> Array:
        risk = np.zeros(len(target))
        for group in range(len(errors)):
            for point in numba.prange(len(target)):
                given = real(target[point]), real(trigger[point] * B0)
                risk[point] += crossings(given[0], given[1], errors[group], factors[group]) / REPLICATES
        return risk

    crossings(one, one, *np.ones((2, YEARS, block), real))
    assert vector_share(crossings) > 0.4, f"blocks of {block} were not vectorised"
    return risks


def with_jax() -> Callable[..., Array]:
    """It works in single precision."""
    import jax
    import jax.numpy as jnp

    selected, landing = SELECTED[:, None], LANDING[:, None]

    def risk(target: Any, trigger: Any, errors: Any, factors: Any) -> Any:
        def year(state: Any, numbers: Any) -> Any:
            N, has_crossed = state

            def catch(F: Any) -> Any:
                z = M + F * selected
                return F * (N * landing * (1 - jnp.exp(-z)) / z).sum(axis=0)

            ssb = SPAWNING @ N
            F = target * jnp.where(ssb < trigger * B0, ssb / (trigger * B0), 1.0)
            quota = catch(F) * numbers[0]
            for _ in range(NEWTON_STEPS):
                landed, slope = jax.jvp(catch, (F,), (jnp.ones_like(F),))
                F = jnp.minimum(F + (quota - landed) / slope, 3.0)
            left = N * jnp.exp(-M - F * selected)
            recruits = 4 * STEEPNESS * R0 * ssb / (B0 * (1 - STEEPNESS) + ssb * (5 * STEEPNESS - 1)) * numbers[1]
            N = jnp.concatenate([recruits[None], left[:-2], left[-2:-1] + left[-1:]])
            return (N, has_crossed | (SPAWNING @ N < 0.2 * B0)), None

        start = jnp.tile(UNFISHED[:, None], REPLICATES), jnp.zeros(REPLICATES, bool)
        return jax.lax.scan(year, start, (errors, factors))[0][1].mean()

    risks = jax.jit(jax.vmap(risk, (0, 0, None, None)))

    def in_blocks(size: int, target: Array, trigger: Array, *numbers: Array) -> Array:
        by_year = [jnp.asarray(table.T) for table in numbers]
        return np.concatenate(
            [risks(target[k : k + size], trigger[k : k + size], *by_year) for k in range(0, len(target), size)]
        )

    return in_blocks


def map_of_risk() -> None:
    ours = ff.sweep(GROUNDFISH, GRID, replicates=REPLICATES, keep="collapse_risk").collapse_risk.stack(point=list(GRID))
    some = ours[::THINNED]
    random = np.random.default_rng(0)
    numbers = [random.lognormal(-(sd**2) / 2, sd, (REPLICATES, YEARS)) for sd in (ERROR, SIGMA)]
    points = np.array(some.target), np.array(some.trigger)

    def in_numba(real: Any, block: int) -> Callable[[], Array]:
        tables = [np.ascontiguousarray(table.reshape(-1, block, YEARS).swapaxes(1, 2), real) for table in numbers]
        return functools.partial(with_numba(real, block), *points, *tables)

    in_blocks = with_jax()
    peers = {
        "Numba, float64": quickest([in_numba(np.float64, block) for block in (40, 200)]),
        "Numba, float32": quickest([in_numba(np.float32, block) for block in (40, 200)]),
        "JAX, float32": quickest([functools.partial(in_blocks, size, *points, *numbers) for size in (2, 26)]),
    }
    for name, peer in peers.items():
        assert np.abs(peer() - some.values).max() < 0.08, f"{name} solves another problem"
    line = (
        f"sweep {GROUNDFISH} {' '.join(f'{name}={values}' for name, values in GRID.items())} --replicates {REPLICATES}"
    )
    whole = command(line)
    times = in_turns({"whole": whole, "risk": command(f"{line} --keep collapse_risk"), **peers}, TURNS)
    print(f"the whole command: {spread(times['whole'])} s, {whole():.0f} MiB; risk alone {spread(times['risk'])} s")
    for name in peers:
        taken = times[name] * ours.size / some.size
        print(f"  {name}: {spread(taken)} s; over whole {spread(taken / times['whole'])}")
        print(f"    over the risk alone: {verdict(taken / times['risk'], 1)}", flush=True)


def along_a_coast(folder: Path) -> None:
    models = {patches: folder / f"coast-{patches}.toml" for patches in (10, 100)}
    for patches, path in models.items():
        path.write_text(re.sub(r"^patch = 10$", f"patch = {patches}", RESERVES.read_text(), flags=re.M))
    values = {"closed": "0:0.5:8", "dispersal": "0.5:4:4", "effort": "0.02:0.3:8"}
    count = 256
    matrix = np.random.default_rng(0).random((AGES * 10, AGES * 10))

    def sweep(patches: int) -> None:
        assert (ff.sweep(models[patches], values, workers=1).stability == 0).all()

    works = {str(patches): functools.partial(sweep, patches) for patches in models}
    times = in_turns({**works, "eigvals": lambda: [np.linalg.eigvals(matrix) for _ in range(20)]}, TURNS)
    each = {name: 1e3 * taken / (20 if name == "eigvals" else count) for name, taken in times.items()}
    print(
        f"ms a point, with its equilibrium and eigenvalue: 200 states {spread(each['10'])}, 2000 {spread(each['100'])}"
    )
    print(f"  NumPy's eigvals of 200 by 200: {spread(each['eigvals'])} ms")
    print(f"  200 states over that: {verdict(each['10'] / each['eigvals'], most=0.5)}")
    print(f"  2000 states over 200: {verdict(each['100'] / each['10'], most=15)}")
    first = in_turns({str(n): command(f"sweep {path} effort=0.1,0.2", True) for n, path in models.items()}, TURNS)
    print(f"a first run, with an empty cache: {verdict(first['10'], most=10)} s")
    print(f"  with 2000 states over that: {verdict(first['100'] / first['10'], most=3)}")
    for patches, path in models.items():
        line = f"sweep {path} closed=0:0.5:{20_000 // patches**2 * 2} dispersal=0.5:4:10 effort=0.02:0.3:10"
        print(f"  peak memory with {patches} patches: {command(line)():.0f} MiB")


if __name__ == "__main__":
    asked = sys.argv[1:] or ["risk", "coast"]
    if "risk" in asked:
        map_of_risk()
    if "coast" in asked:
        with tempfile.TemporaryDirectory() as scratch:
            along_a_coast(Path(scratch))
