"""Looks for all equilibria of a network, by Newton's method from many starts."""

import itertools

import numpy as np

from ..arrays import Array, Mask, joined
from ..longrun.equilibria.found import Roots
from ..longrun.equilibria.stability import Spectrum, Stability
from .dense import Jacobians, in_parts
from .linearised import Linearised
from .newton import roots_near
from .spectrum import judged, leading_of

# The search takes the whole Jacobian at each step from each start, so it serves no more states than this.
MOST_SEARCHED = 300
# All states are scaled together by these factors, which finds the unstable equilibrium below a threshold of collapse.
_FACTORS = np.geomspace(1e-4, 30, 17)
# With up to this many groups of states, each set of them is tried alone.
_MOST_FACES = 6
# Roots that differ by less than this share are the same.
_SAME = 1e-6


def _factors(system: Linearised, effort: int) -> Array:
    """Returns what each start multiplies a typical state by, by start and element. A zero starts it on a face."""
    counts = [len(state.rows) for state in system.network.states]
    n = sum(counts)
    random = np.random.default_rng(2)
    groups = [1] * n if n <= _MOST_FACES else counts
    faces = np.array(list(itertools.product((1.0, 0.0), repeat=len(groups[:_MOST_FACES]))))
    faces = np.pad(faces, [(0, 0), (0, len(groups) - faces.shape[1])], constant_values=1.0).repeat(groups, axis=1)
    scattered = 10 ** random.uniform(-2.5, 1, (12 * effort, len(groups))).repeat(groups, axis=1)
    scattered[1::2] = 10 ** random.uniform(-2, 1, scattered[1::2].shape)
    scattered[1::4] *= random.random(scattered[1::4].shape) < 0.7
    scattered[::2] *= faces[random.integers(0, len(faces), len(scattered[::2]))]
    signs = np.where(system.network.by_element("is_signed"), random.choice([-1, 1], scattered.shape), 1)
    return np.concatenate(
        [np.outer(_FACTORS, np.ones(n)), faces, 0.05 * faces[1:-1], 20 * faces[1:-1], scattered * signs]
    )


def _distinct(x: Array, units: Array) -> Array:
    """Returns the different ones among one point's roots, which are by root and state."""
    kept: list[Array] = []
    x = x[np.isfinite(x).all(axis=1) & (np.abs(x) < 1e9 * units).all(axis=1)]
    while len(x):
        kept.append(x[0])
        x = x[(np.abs(x - x[0]) > _SAME * (np.abs(x[0]) + 1e-6 * units)).any(axis=1)]
    return np.reshape(kept, (-1, len(units)))


def _spectrum(system: Linearised, x: Array) -> Spectrum:
    jacobians = Jacobians.at(system, x)
    values = jacobians.eigenvalues()
    leading, frequency, stability = judged(system, *leading_of(values, system.is_map))
    distances = np.abs(values - system.is_map)
    is_singular = distances.min(axis=1) <= 1e-9 * distances.max(axis=1).clip(system.is_map)
    # The eigenvalues that stand for conserved totals are the least of all.
    ranks = (np.abs(values) if system.is_map else values.real).argsort(axis=1).argsort(axis=1)
    values[ranks < np.rint(np.trace(jacobians.onto_totals, axis1=1, axis2=2))[:, None]] = np.nan
    is_singular |= stability == Stability.NONE
    return Spectrum(values.real.T, values.imag.T, leading, frequency, stability, is_singular, is_singular)


def graph_equilibria(system: Linearised, initial: Array, reached: Array, effort: int) -> Roots:
    """Returns the equilibria of each point. `reached` are those that its run goes to, by point and state, or NaN.

    For a map, the eigenvalues of the spectrum are its multipliers. All have the totals of the `initial` states.
    """
    count, n = initial.shape
    factors = _factors(system, effort)
    typical = np.where(np.abs(reached) > 0, reached, np.where(initial != 0, initial, system.units))
    found = []
    with np.errstate(all="ignore"):
        for points in in_parts(np.arange(count), int(n * np.sqrt(len(factors) + 1))):
            starts = np.concatenate([reached[points, None], typical[points, None] * factors], axis=1)
            has_totals: Mask = Jacobians.at(system.take(points), typical[points]).onto_totals.any(axis=(1, 2))
            anchors = np.where(has_totals[:, None], initial[points], np.nan).repeat(starts.shape[1], axis=0)
            x = roots_near(system.take(points.repeat(starts.shape[1])), starts.reshape(-1, n), anchors)[0].reshape(
                starts.shape
            )
            found += [_distinct(of_point, system.units[point]) for point, of_point in zip(points, x)]
        owner = np.arange(count).repeat(list(map(len, found)))
        x = np.concatenate(found)
        parts = in_parts(np.arange(len(x)), n) or [np.arange(0)]
        spectrum = joined([_spectrum(system.take(owner[part]), x[part]) for part in parts])
    return Roots(owner, x.T, np.empty((0, len(x))), spectrum)
