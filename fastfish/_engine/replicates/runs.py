"""The replicates of a batch of points, one saved time after another."""

from collections.abc import Iterator, Mapping

import numpy as np

from fastfish_kernels import Array, Column, Mask
from fastfish_kernels.integrate import Accuracy, Ensemble, Snapshot, Status, random_runs

from ..._model.parameters import can_run, resolve
from ..._model.spec import Spec
from ..._symbolic.system import system_of
from ..batch import Batch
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

    def _outputs(self, names: tuple[str, ...]) -> Outputs | None:
        names += tuple(f"limit {name}" for name in self.spec.limits)
        return Outputs(self.spec, names, tuple(self.spec.states)) if names else None

    def snapshots(self, joined: bool = False) -> Iterator[Snapshot]:
        """Yields the runs at each saved time. With `joined`, random runs take two steps in one."""
        return self._with_noise(self.sampling.step, joined) if self.sampling.step else self._without_noise()

    def ensemble(self, step: float, joined: bool = False) -> Ensemble:
        spec = self.spec
        system = system_of(self.spec)
        values = resolve(self.spec, self.given)
        runnable = np.broadcast_to(can_run(spec, values, self.times[-1]), self.shape)
        return Ensemble(
            equations=system.equations(tuple(spec.states)),
            diffusion=system.diffusion(),
            outputs=self._outputs(tuple(spec.outputs)),
            p=list(values.values()),
            initial=[values[f"{name}_initial"] for name in spec.states],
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
        spec = self.spec
        shape = self.shape
        limits = self._outputs(())
        given = {name: np.broadcast_to(c, shape).flatten() if np.ndim(c) else c for name, c in self.given.items()}
        settings = self.request.settings
        batch = Batch(spec, Request(self.request.options, settings, self.times), given, shape[0] * shape[1])
        ends, points = batch.ends(), np.arange(shape[0])
        self.missed = (ends.accuracy == Accuracy.MISSED).reshape(shape).any(axis=1)
        reached: Array = np.nan_to_num(ends.reached[0] - spec.t_start, nan=np.inf).reshape(-1, *shape)
        ran_out = ends.runs.ran_out()[ends.runs.equations.flow().layout.model_states]
        n = len(spec.states)
        for k, t in enumerate(self.times.tolist()):
            values = ends.values[0][:, k]
            has_ended = np.isnan(ends.values[0][0, k])
            status = np.where(has_ended, ends.runs.status, np.int8(Status.OK)).reshape(shape)
            is_empty = ran_out & has_ended
            values[:n][is_empty] = 0.0
            if is_empty.any() and spec.outputs:
                outputs = Outputs(spec, tuple(spec.outputs), tuple(spec.states)).formulas
                values[n:] = np.where(has_ended, outputs.evaluate(t, values[:n], batch.p), values[n:])
            if limits:
                values = np.concatenate([values, limits.along_runs(t, values[:n], batch.p, settings)])
            by_state = {row: mask.reshape(shape) for row, mask in enumerate(is_empty) if mask.any()}
            yield Snapshot(points, k, values.reshape(-1, *shape), status, reached, by_state)

    def without_value(self, snapshot: Snapshot) -> list[Mask]:
        """Returns, for each state and output, the runs that have none.

        Those are the failed runs. But a state that ran out counts as zero from then on, which gives a value to
        the outputs that read no other state.
        """
        spec = self.spec
        failed = snapshot.status != Status.OK
        is_empty = {name: snapshot.ran_out[row] for row, name in enumerate(spec.states) if row in snapshot.ran_out}
        found = [failed & ~is_empty[name] if name in is_empty else failed for name in spec.states]
        for output, values in zip(spec.outputs.values(), snapshot.values[len(spec.states) :]):
            read = spec.reads(output.formula) & spec.states.keys()
            if read and read <= is_empty.keys():
                found.append(failed & ~np.all([np.isfinite(values), *(is_empty[name] for name in read)], axis=0))
            else:
                found.append(failed)
        return found
