"""Runs at constant controls. They give the search its units and its first start, whatever its own steps can do."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels import Array, Column, Mask, take_named, typical_sizes
from fastfish_kernels.control import NEVER_BINDS
from fastfish_kernels.integrate import Status

from ..._engine.batches import SCOUTING, batch_for
from ..._engine.request import Executor, Request
from .question import Question

# So many constants are tried for each control. Two more lie this share from the ends of all ranges.
_CONSTANTS = 16
_NEAR_END = 1e-3
# In ranking them, a shortfall of a condition's whole size weighs as much as this many spreads of the objective.
_SHORTFALL_WEIGHT = 100.0


@dataclass(frozen=True)
class ConstantRuns:
    """A peak is a constant that is better than its neighbours. The other arrays end in the points."""

    peaks: Array  # by control: the shares
    owners: Array  # by peak: its point
    has_run: Mask  # by peak
    spread: Array  # of the objective
    units: Array  # by element of the states: its greatest size
    sizes: Array  # by condition: a usual size of its level


def _middle(values: Array, is_sound: Mask) -> Array:
    """Returns about the median over the sound runs, which are by point and constant."""
    falling = -np.sort(np.where(is_sound, -values, np.inf), axis=-1)
    return falling[..., np.arange(len(is_sound)), is_sound.sum(axis=1) // 2]


def scan(question: Question, given: Mapping[str, Column], count: int, random: np.random.Generator) -> ConstantRuns:
    model, n = question.model, _CONSTANTS * len(question.controls)
    tried = np.array([[_NEAR_END, 1 - _NEAR_END, *(random.permutation(n) + 0.5) / n] for _ in question.controls])
    columns = take_named(given, np.arange(count).repeat(n + 2))
    columns |= {f"{control.share}_initial": np.tile(shares, count) for control, shares in zip(question.controls, tried)}
    request = replace(
        Request.of(model, replace(SCOUTING, method="dop853", max_step=question.span / 8)), executor=Executor.GRAPH
    )
    times = question.times[:: -1 if question.conditions else -len(question.times) // 4][::-1] - model.t_start
    batch = batch_for(model, request, columns, count * (n + 2))
    values, status, _ = batch.saved([question.objective, *question.levels, *model.states], times)
    values = values[0].reshape(-1, len(times), count, n + 2)
    objectives, levels, states = np.split(values, [1, 1 + len(question.levels)])
    gains, levels = question.sign * objectives[0, -1], np.where(levels < NEVER_BINDS / 2, levels, 0.0)
    is_sound = (status == Status.OK).reshape(gains.shape) & np.isfinite(gains)
    with np.errstate(all="ignore"):
        top = np.where(is_sound, gains, -np.inf).max(axis=1)
        spread = top - _middle(gains, is_sound)
        spread = np.where(spread > 1e-6 * np.abs(top), spread, np.abs(top))
        spread, sizes = (np.where(a > 0, a, 1.0) for a in (spread, _middle(np.abs(levels).max(axis=1), is_sound)))
        shortfalls = (-levels / sizes[:, None, :, None]).max(axis=(0, 1), initial=0.0)
        merits = np.where(is_sound, gains / spread[:, None] - _SHORTFALL_WEIGHT * shortfalls, -np.inf)
    units = typical_sizes(np.where(is_sound, np.abs(states), 0.0).max(axis=(1, 3)))
    distances = np.linalg.norm(tried[:, None] - tried[..., None], axis=0)
    neighbours = np.argsort(distances)[:, 1 : 1 + 2 * len(tried) ** 2]
    is_peak = merits > merits[:, neighbours].max(axis=2)
    is_peak[np.arange(count), merits.argmax(axis=1)] = True
    owners, peaks = np.nonzero(is_peak)
    return ConstantRuns(tried[:, peaks], owners, is_sound[owners, peaks], spread, units, sizes)
