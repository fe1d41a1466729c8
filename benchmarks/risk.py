"""A map of risk as a whole command, beside Numba loops and JAX, which get their random numbers drawn beforehand."""

import functools
import math
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

import fastfish as ff
from commands import command
from fastfish._bench.yardstick import vector_share
from fastfish_kernels import Array
from timing import in_turns, quickest, spread, verdict

MODEL = """
t_end = 50
parameters = { r = 0.8, K = 1000, F = 0.3, sigma = 0.2 }
states.x = { rate = "r*x*(1 - x/K) - F*x", initial = 600, noise = "sigma*x" }
limits.collapse = "x < 200"
"""
SIDE = 100
REPLICATES = 1000
STEPS = 1000
H = 0.05
GRID = {"F": f"0:0.6:{SIDE}", "sigma": f"0.02:0.4:{SIDE}"}
# The peers run every so many of the points, and their times are scaled.
THINNED = 10
TURNS = int(os.environ.get("TURNS", 3))


def stepper(real: Any) -> Callable[..., Any]:
    """Returns one step of fastfish's scheme, with constants of this type. It gives the stock and whether it touched."""
    crowding, half, one, one_half, limit = map(real, (8e-4, H / 2, 1, 0.5, 200))

    def step(x: Any, growth: Any, sigma: Any, dw: Any, straying: Any) -> Any:
        first = x * (growth - crowding * x)
        centre = (x + half * first) * (sigma * dw * (one + sigma * dw * one_half) + (one - sigma * sigma * half))
        predicted = centre + half * first
        new = centre + half * predicted * (growth - crowding * predicted)
        return new, (x - limit) * (new - limit) < sigma * sigma * (x + limit) * (new + limit) * straying

    return step


def with_numba(real: Any, block: int) -> Callable[..., Array]:
    """Returns a loop on all cores, with a block of replicates innermost."""
    step = numba.njit(fastmath=True, inline="always")(stepper(real))
    zero, one, start = map(real, (0, 1, 600))

    @numba.njit(fastmath=True)
    def crossings(growth: Any, sigma: Any, dw: Array, straying: Array) -> float:
        x = np.full(block, start)
        has_crossed = np.zeros(block, real)
        for k in range(STEPS):
            for j in range(block):
                new, touched = step(x[j], growth, sigma, dw[k, j], straying[k, j])
                x[j] = max(new, zero)
                has_crossed[j] = one if touched else has_crossed[j]
        return has_crossed.sum()

    @numba.njit(parallel=True)
    def risks(growth: Array, sigma: Array, dw: Array, straying: Array) -> Array:
        risk = np.zeros(len(growth))
        for group in range(len(dw)):  # so that all points use a group's numbers while those are in the cache
            for point in numba.prange(len(growth)):
                risk[point] += crossings(growth[point], sigma[point], dw[group], straying[group]) / REPLICATES
        return risk

    crossings(zero, zero, *np.zeros((2, STEPS, block), real))
    # The assembly also has a scalar copy of the loop, for its last few replicates.
    assert vector_share(crossings) > 0.4, f"blocks of {block} were not vectorised"
    return risks


def for_numba(real: Any, block: int, growth: Array, sigma: Array, *numbers: Array) -> list[Array]:
    """Returns the arguments of `with_numba`, with the random numbers laid out beforehand."""
    tables = [table.reshape(-1, block, STEPS).swapaxes(1, 2) for table in numbers]
    return [np.ascontiguousarray(values, real) for values in (growth, sigma, *tables)]


def with_jax() -> Callable[..., Array]:
    """It works in single precision."""
    import jax
    import jax.numpy as jnp

    @jax.jit
    def risks(growth: Any, sigma: Any, dw: Any, straying: Any) -> Any:
        def advance(state: Any, numbers: Any) -> Any:
            x, touched = stepper(float)(state[0], growth[:, None], sigma[:, None], *numbers)
            return (jnp.maximum(x, 0), state[1] | touched), None

        shape = len(growth), REPLICATES
        return jax.lax.scan(advance, (jnp.full(shape, 600.0), jnp.zeros(shape, bool)), (dw, straying))[0][1].mean(1)

    def in_blocks(size: int, growth: Array, sigma: Array, *numbers: Array) -> Array:
        by_step = [jnp.asarray(table.T) for table in numbers]
        return np.concatenate(
            [risks(growth[k : k + size], sigma[k : k + size], *by_step) for k in range(0, len(growth), size)]
        )

    return in_blocks


def main(folder: Path) -> None:
    (model := folder / "stock.toml").write_text(MODEL)
    line = f"sweep {model} {' '.join(f'{name}={values}' for name, values in GRID.items())} --dt {H} --replicates "
    ours = ff.sweep(model, GRID, dt=H, replicates=REPLICATES).collapse_risk.stack(point=list(GRID))[3::THINNED]
    random = np.random.default_rng(0)
    numbers = random.normal(0, math.sqrt(H), (REPLICATES, STEPS)), random.exponential(H / 8, (REPLICATES, STEPS))
    given = 0.8 - np.array(ours.F), np.array(ours.sigma), *numbers
    in_blocks = with_jax()

    def in_numba(real: Any, block: int) -> Callable[[], Array]:
        return functools.partial(with_numba(real, block), *for_numba(real, block, *given))

    peers = {
        "Numba, float64": quickest([in_numba(np.float64, block) for block in (40, 200, 1000)]),
        "Numba, float32": quickest([in_numba(np.float32, block) for block in (40, 200, 1000)]),
        "JAX, float32": quickest([functools.partial(in_blocks, size, *given) for size in (20, 250)]),
    }
    for name, peer in peers.items():
        assert np.abs(peer() - ours.values).max() < 0.15, f"{name} solves another problem"
    whole = command(f"{line}{REPLICATES}")
    times = in_turns({"whole": whole, "risk": command(f"{line}{REPLICATES} --keep collapse_risk"), **peers}, TURNS)
    print(f"the whole command: {spread(times['whole'])} s, {whole():.0f} MiB; risk alone {spread(times['risk'])} s")
    scaled = {name: THINNED * times[name] for name in peers}
    for name, taken in scaled.items():
        ratios = ", ".join(f"over {ours} {spread(taken / times[ours])}" for ours in ("whole", "risk"))
        print(f"  {name}: {spread(taken)} s; {ratios}")
    print(f"  float64 over the whole command: {verdict(scaled['Numba, float64'] / times['whole'], 1.5)}")
    print(f"  float32 over the risk alone: {verdict(scaled['Numba, float32'] / times['risk'], 1)}")
    print(f"  with three times the replicates: {command(f'{line}{3 * REPLICATES}')():.0f} MiB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
