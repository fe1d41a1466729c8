"""The replicates of a batch of points, one saved time after another."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from fastfish_kernels import Array, Column, Mask
from fastfish_kernels.graphs import draws_by_moment
from fastfish_kernels.integrate import Accuracy, Ensemble, Snapshot, Status, event_stream, longest_step, random_runs

from ..._model.formula import draw_kind
from ..._model.parameters import can_run, resolve
from ..._model.spec import Spec
from ..._model.starts import START_EVENT, with_random_starts
from ..._model.written_out import written_out
from ..._symbolic.system import system_of
from ..batches import AnyBatch, batch_for
from ..ends import row_slices
from ..graph.batch import GraphBatch
from ..outputs import Outputs
from ..request import Request


class Replicates:
    """The replicates of some points.

    A snapshot's values are the states, the outputs, and 1 for each limit that holds.
    """

    def __init__(self, spec: Spec, request: Request, given: Mapping[str, Column], count: int) -> None:
        assert request.sampling
        self.spec, self.request, self.sampling = spec, request, request.sampling
        self.shape = count, self.sampling.replicates
        self.given = {name: c[:, None] if isinstance(c, np.ndarray) else c for name, c in given.items()}
        self.given.update({name: column[None] for name, column in self.sampling.draws.items()})
        saved, span = request.times, request.settings.span
        self.times = np.array([span]) if saved is None else np.union1d(saved, span)
        self.missed = np.zeros(count, bool)  # the accuracy, in any run
        self.needs_double = np.zeros(count, bool)  # the point's runs in single precision cannot be relied on

    @property
    def model(self) -> Spec:
        return written_out(self.spec, self.given)

    def _outputs(self, names: tuple[str, ...]) -> Outputs | None:
        names += tuple(f"limit {name}" for name in self.spec.limits)
        return Outputs(self.model, names, tuple(self.model.states)) if names else None

    def is_exchanged(self, row: int) -> bool:
        """Returns whether noise moves this element of the states to or from another."""
        return system_of(self.model).diffusion().exchanged[row]

    def has_rates(self) -> bool:
        return not system_of(self.model).equations(tuple(self.model.states)).flow().is_discrete

    def longest_step(self) -> float:
        """Returns the longest step that resolves each wave and pulse in time, at any point and for the first draw."""
        first = {name: c[:, 0] if isinstance(c, np.ndarray) else c for name, c in self.given.items()}
        p = [np.broadcast_to(column, self.shape[0]) for column in resolve(self.model, first).values()]
        schedule = system_of(self.model).diffusion().schedule
        steps = (longest_step(schedule, point, self.request.settings.span) for point in np.transpose(p).tolist())
        return min(steps) if schedule.time_scales.keys else math.inf

    def snapshots(self, joined: bool = False) -> Iterator[Snapshot]:
        """Yields the runs at each saved time. With `joined`, random runs take two steps in one."""
        return self._with_noise(self.sampling.step, joined) if self.sampling.step else self._without_noise()

    def _starts(self, values: Mapping[str, Column]) -> dict[str, Column]:
        """Returns those of each state. As an event, random ones would come only after the limits were first read."""
        model = self.model
        starts = {name: values[f"{name}_initial"] for name in model.states}
        if not (event := written_out(with_random_starts(self.spec, self.given), self.given).events.get(START_EVENT)):
            return starts
        known: dict[str, Column] = {**values, **starts, **dict.fromkeys(event.draws, 1.0)}
        if draws := [name for name in event.draws if draw_kind(name) != "unit"]:
            streams = np.array([event_stream(len(model.events), k) for k in range(len(draws))])
            kinds, firing = list(map(draw_kind, draws)), np.ones((1, len(draws)), int)
            known.update(
                zip(draws, draws_by_moment(kinds, streams, firing, self.sampling.seed, self.shape[1])[0, :, None])
            )
        for name, formula in event.sets:
            value = np.atleast_2d(formula.evaluate(known))
            starts[name] = value.clip(0) if model.states[name].stays else value
        return starts

    def ensemble(self, step: float, joined: bool = False) -> Ensemble:
        spec = self.model
        system = system_of(spec)
        values = resolve(spec, self.given)
        starts = self._starts(values)
        runnable = np.broadcast_to(can_run(spec, values, self.times[-1]), self.shape)
        for name in starts if self.spec.random_starts else ():
            runnable = runnable & np.isfinite(starts[name]) & ((starts[name] >= 0) | spec.is_signed(name))
        return Ensemble(
            equations=system.equations(tuple(spec.states)),
            diffusion=system.diffusion(),
            outputs=self._outputs(tuple(spec.outputs)),
            p=list(values.values()),
            initial=list(starts.values()),
            runnable=runnable,
            seed=self.sampling.seed,
            step=step,
            joined=joined,
            is_single=self.sampling.in_single_precision,
            stops_early=self.sampling.stops_early,
        )

    def _with_noise(self, step: float, joined: bool) -> Iterator[Snapshot]:
        for runs in random_runs(self.ensemble(step, joined), self.times):
            for t in self.times.tolist():
                runs.advance_to(t)
                snapshot = runs.read()
                self.needs_double[snapshot.points] |= snapshot.needs_double
                yield snapshot

    def _without_noise(self) -> Iterator[Snapshot]:
        """Yields the same for drawn parameters alone.

        Each replicate is run as a point, with step control and the check of its accuracy.
        """
        shape = self.shape
        given = {name: np.broadcast_to(c, shape).flatten() if np.ndim(c) else c for name, c in self.given.items()}
        request = replace(self.request, times=self.times, sampling=None)
        batch = batch_for(self.spec, request, given, shape[0] * shape[1])
        ends, points = batch.ends(), np.arange(shape[0])
        self.missed = (ends.accuracy == Accuracy.MISSED).reshape(shape).any(axis=1)
        reached: Array = np.nan_to_num(ends.reached[0] - self.spec.t_start, nan=np.inf).reshape(-1, *shape)
        for k in range(len(self.times)):
            values = ends.values[0][:, k]
            has_ended = np.isnan(values[0])
            status = np.where(has_ended, ends.status, np.int8(Status.OK)).reshape(shape)
            is_empty = ends.ran_out & has_ended
            values[: len(is_empty)][is_empty] = 0.0
            values = self._with_limits(batch, k, values, has_ended & is_empty.any())
            by_state = {int(row): is_empty[row].reshape(shape) for row in np.flatnonzero(is_empty.any(axis=1))}
            yield Snapshot(points, k, values.reshape(-1, *shape), status, reached, by_state)

    def _with_limits(self, batch: AnyBatch, time: int, values: Array, needs_outputs: Mask) -> Array:
        """Returns the values of one time, followed by the limits. Some runs need their outputs anew, having run out."""
        if isinstance(batch, GraphBatch):
            return np.concatenate([values, batch.limits_held()[:, time]])
        model = batch.model
        n = len(model.states)
        t = float(self.times[time])
        if needs_outputs.any() and model.outputs:
            outputs = Outputs(model, tuple(model.outputs), tuple(model.states)).formulas
            values[n:] = np.where(needs_outputs, outputs.evaluate(t, values[:n], batch.p), values[n:])
        if limits := self._outputs(()):
            return np.concatenate([values, limits.along_runs(t, values[:n], batch.p, batch.settings)])
        return values

    def without_value(self, snapshot: Snapshot) -> list[Mask]:
        """Returns, for each state and output, the runs that have none, and for some by element.

        Those are the failed runs. But a state that ran out counts as zero from then on, which gives a value to
        the outputs that read no other state.
        """
        spec = self.spec
        failed = snapshot.status != Status.OK
        slices = row_slices(spec, (*spec.states, *spec.outputs))
        is_empty = dict[str, Array]()
        for name in spec.states if snapshot.ran_out else ():
            rows = range(slices[name].start, slices[name].stop)
            if not snapshot.ran_out.keys().isdisjoint(rows):
                is_empty[name] = np.array([snapshot.ran_out.get(row, np.zeros_like(failed)) for row in rows])
        found = [failed & ~is_empty[name] if name in is_empty else failed for name in spec.states]
        for name, output in spec.outputs.items():
            read = spec.reads(output.formula) & spec.states.keys()
            if read and read <= is_empty.keys():
                all_empty = np.all([is_empty[state].all(axis=0) for state in read], axis=0)
                found.append(failed & ~(np.isfinite(snapshot.values[slices[name]]) & all_empty))
            else:
                found.append(failed)
        return found
