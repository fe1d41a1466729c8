"""A model with a delay, on one core: `python benchmarks/delays.py`.

Its runs stand beside JiTCDDE's, and its leading roots beside NumPy's eigenvalues of a Chebyshev matrix.
"""

import contextlib
import functools
import sys
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jitcdde import jitcdde, t, y
from symengine import symbols

import fastfish as ff
from commands import ROOT
from fastfish._engine.batches import batch_with
from fastfish._model.model import spec_of
from fastfish._options.table import Options
from fastfish_kernels import Array
from fastfish_kernels.longrun.equilibria.characteristic import DelayedJacobians
from timing import in_turns, on_one_core, spread, verdict

sys.path.append(str(ROOT / "tests"))
from delay_systems import by_steps

MODEL = ROOT / "examples" / "gestation.toml"
STATES, START, T_END = ["prey", "reserve", "predator", "fleet"], [30.0, 20.0, 10.0, 5.0], 300.0
GRID = {"T": np.linspace(0.2, 12, 32), "tax": np.linspace(3, 6, 128)}
DELAYS, TAXES = (axis.ravel() for axis in np.meshgrid(*GRID.values(), indexing="ij"))
POINTS, TURNS = len(DELAYS), 3
# The peer runs one point for each delay.
SAMPLE = np.arange(32) * 128 + np.random.default_rng(0).integers(128, size=32)
# Our roots are built to be as accurate as this. They are often far better.
ROOT_ERROR = 1e-9


def rates(now: list, earlier: list, tax: Any) -> list:
    prey, reserve, predator, fleet = now
    eaten, eaten_earlier = (x[0] * x[2] / (20 + x[0]) for x in (now, earlier))
    return [
        1.5 * prey * (1 - prey / 140) - 0.2 * prey + 0.1 * reserve - eaten - 0.05 * fleet * prey,
        0.4 * reserve * (1 - reserve / 20) + 0.2 * prey - 0.1 * reserve,
        0.6 * eaten_earlier - 0.3 * predator - 0.002 * predator**2,
        0.1 * ((10 - tax) * 0.05 * prey - 8) * fleet,
    ]


def exact_end(delay: float, tax: float) -> Array:
    return by_steps(lambda t, x, past: rates(x, past(t - delay), tax), START, lambda t: START, [delay], T_END)(T_END)


@functools.cache
def compiled_peer() -> jitcdde:
    delay, tax = symbols("delay tax")
    equations = rates([y(k) for k in range(4)], [y(k, t - delay) for k in range(4)], tax)
    peer = jitcdde(equations, control_pars=[delay, tax], max_delay=12.0, verbose=False)
    # It builds with setuptools, which would read the project's own settings.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        peer.compile_C(do_cse=True)
    return peer


def peer_ends(rtol: float) -> Array:
    peer, ends = compiled_peer(), []
    for delay, tax in zip(DELAYS[SAMPLE], TAXES[SAMPLE]):
        peer.purge_past()
        peer.constant_past(START)
        peer.set_parameters(delay, tax)
        peer.set_integration_parameters(rtol=rtol, atol=1e-3 * rtol, first_step=0.01, min_step=1e-14)
        peer.adjust_diff(1e-8)
        ends.append(peer.integrate(T_END))
    return np.array(ends)


def our_ends() -> Array:
    result = ff.sweep(MODEL, GRID, keep=STATES, workers=1)
    return np.column_stack([result[name].values.ravel()[SAMPLE] for name in STATES])


def runs() -> None:
    exact = np.array([exact_end(*point) for point in zip(DELAYS[SAMPLE], TAXES[SAMPLE])])

    def error(ends: Array) -> float:
        return float(np.abs(ends / exact - 1).max())

    ours, promised = error(our_ends()), ff.sweep(MODEL, keep=STATES).attrs["accuracy"]
    errors = {rtol: error(peer_ends(rtol)) for rtol in 10 ** -np.arange(4, 12.1, 0.5)}
    print(f"the largest error of {len(SAMPLE)} runs: {ours:.2g}, where {promised:g} is promised")
    for name, allowed in (("at that error", ours), ("at the promised error", promised)):
        rtol = max((rtol for rtol in errors if errors[rtol] <= allowed), default=min(errors))
        times = in_turns({"ours": our_ends, "peer": functools.partial(peer_ends, rtol)}, TURNS)
        our_time, peer_time = 1e3 * times["ours"] / POINTS, 1e3 * times["peer"] / len(SAMPLE)
        print(f"JiTCDDE {name} ({errors[rtol]:.2g}, rtol {rtol:.1g}): {spread(peer_time)} ms a run; ", end="")
        ratio = verdict(peer_time / our_time, least=10) if allowed == ours else spread(peer_time / our_time)
        print(f"ours with its check {spread(our_time)}; ratio {ratio}", flush=True)


def chebyshev_roots(system: DelayedJacobians, nodes: int) -> Array:
    """Returns the leading roots, from the derivative of the past at Chebyshev's points (Breda and others, 2005)."""
    n, count = system.present.shape[1:]
    x, weights = (
        np.cos(np.linspace(0, np.pi, nodes + 1)),
        np.r_[2, np.ones(nodes - 1), 2] * (-1) ** np.arange(nodes + 1),
    )
    slopes = np.outer(weights, 1 / weights) / (x[:, None] - x + np.eye(nodes + 1))
    matrices = np.kron(slopes - np.diag(slopes.sum(axis=1)), np.eye(n)) * (2 / system.delays[0])[:, None, None]
    matrices[:, :n] = 0.0
    matrices[:, :n, :n], matrices[:, :n, -n:] = system.present.transpose(2, 0, 1), system.earlier[0].transpose(2, 0, 1)
    values = np.linalg.eigvals(matrices)
    return values[np.arange(count), values.real.argmax(axis=1)]


def exact_roots(system: DelayedJacobians) -> Array:
    """Returns them by Newton's method on the characteristic equation."""
    roots, identity = chebyshev_roots(system, 24), np.eye(len(system.present))[..., None]
    for _ in range(2):
        delayed = system.earlier[0] * np.exp(-roots * system.delays[0])
        matrix, slope = identity * roots - system.present - delayed, identity + delayed * system.delays[0]
        values, vectors = np.linalg.eig(matrix.transpose(2, 0, 1))
        moves = np.linalg.solve(vectors, slope.transpose(2, 0, 1) @ vectors).diagonal(axis1=1, axis2=2)
        roots = roots - (values / moves)[np.arange(len(roots)), np.abs(values).argmin(axis=1)]
    return roots


def stability() -> None:
    (group,) = batch_with(spec_of(MODEL), Options(), {"T": DELAYS, "tax": TAXES}, POINTS).long_runs()
    dynamics, x, points = group.dynamics, group.futures.equilibria.x, np.arange(POINTS)
    system = dynamics.delayed_jacobians(points, x, np.abs(x))
    exact = exact_roots(system)

    def our_roots() -> Array:
        spectrum = dynamics.spectrum(points, x, np.abs(x))
        return spectrum.real[0] + 1j * spectrum.imag[0]

    def error(find: Callable[[], Array]) -> float:
        roots = find()
        return float(np.hypot(roots.real - exact.real, np.abs(roots.imag) - np.abs(exact.imag)).max())

    ours = error(our_roots)
    peers = {nodes: functools.partial(chebyshev_roots, system, nodes) for nodes in range(6, 31)}
    nodes = next((nodes for nodes in peers if error(peers[nodes]) <= max(ours, ROOT_ERROR)), max(peers))
    times = in_turns({"ours": our_roots, "peer": peers[nodes]}, TURNS)
    print(f"the leading root, to {ours:.1g}: {spread(1e6 * times['ours'] / POINTS)} µs with its Jacobians; ", end="")
    print(f"eigvals with {nodes} intervals {spread(1e6 * times['peer'] / POINTS)}; ", end="")
    print(f"ratio {verdict(times['ours'] / times['peer'], most=0.2)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with on_one_core():
        runs()
        stability()
