"""A map of the risk of collapse, as a whole command, beside a parallel Numba loop and JAX."""

import functools
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

import fastfish as ff
from commands import command
from fastfish_kernels import Array
from timing import in_turns, spread, verdict

MODEL = """
t_end = 50
parameters = { r = 0.8, K = 1000, F = 0.3, sigma = 0.2 }
states.x = { rate = "r*x*(1 - x/K) - F*x", initial = 600, noise = "sigma*x" }
limits.collapse = "x < 200"
"""
SIDE, REPLICATES, STEPS, H = 100, 1000, 1000, 0.05
GRID = {"F": f"0:0.6:{SIDE}", "sigma": f"0.02:0.4:{SIDE}"}

# The peers run every so many of the points, and their times are scaled.
THINNED = 10


def same_step(x: Any, growth: Any, sigma: Any, dw: Any, straying: Any) -> Any:
    """Returns the stock after one step of fastfish's scheme, and whether it has touched the limit."""
    first = x * (growth - 8e-4 * x)
    middle = x + H / 2 * first
    centre = middle * (1 + sigma * dw * (1 + sigma * dw / 2) - sigma * sigma * (H / 2))
    predicted = centre + H / 2 * first
    new = centre + H / 2 * predicted * (growth - 8e-4 * predicted)
    return new, (x - 200) * (new - 200) < sigma * sigma * (x + 200) * (new + 200) * straying


def euler_step(x: Any, growth: Any, sigma: Any, dw: Any, straying: Any) -> Any:
    """Returns the same after an Euler step, which is the cheapest, and gives risks that are too low."""
    new = x * (1 + H * (growth - 8e-4 * x) + sigma * dw)
    return new, new < 200


def with_numba(step: Callable[..., Any]) -> Callable[..., Array]:
    inner = numba.njit(fastmath=True, inline="always")(step)

    @numba.njit(parallel=True, fastmath=True)
    def risks(growth: Array, sigma: Array, dw: Array, straying: Array) -> Array:
        risk = np.zeros(len(growth))
        for point in numba.prange(len(growth)):
            for replicate in range(REPLICATES):
                x, has_crossed = 600.0, False
                for k in range(STEPS):
                    x, touched = inner(x, growth[point], sigma[point], dw[replicate, k], straying[replicate, k])
                    x, has_crossed = max(x, 0.0), has_crossed | touched
                risk[point] += has_crossed / REPLICATES
        return risk

    return risks


def with_jax() -> Callable[..., Array]:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def risks(growth: Any, sigma: Any, dw: Any, straying: Any) -> Any:
        def advance(state: Any, numbers: Any) -> Any:
            x, touched = same_step(state[0], growth[:, None], sigma[:, None], *numbers)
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
    peers = {"Numba": with_numba(same_step), "Numba, Euler": with_numba(euler_step)}
    peers |= {f"JAX, blocks of {size}": functools.partial(in_blocks, size) for size in (20, 250)}
    for name, peer in peers.items():
        assert np.abs(peer(*given) - ours.values).max() < 0.15, f"{name} solves another problem"
    whole = command(f"{line}{REPLICATES}")
    times = in_turns({"ours": whole, **{name: functools.partial(peer, *given) for name, peer in peers.items()}}, 3)
    print(f"the whole command: {spread(times['ours'])} s, {whole():.0f} MiB")
    for name in peers:
        ratios = THINNED * times[name] / times["ours"]
        print(
            f"  {name}: {spread(THINNED * times[name])} s; ratio {verdict(ratios, 8 if 'Numba' in name else 1)}",
            flush=True,
        )
    print(f"  with ten times the replicates: {command(f'{line}{10 * REPLICATES}')():.0f} MiB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
