"""The replicates of a batch of points, one saved time after another."""

import abc
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastfish_kernels import Array, Mask
from fastfish_kernels.integrate import Accuracy, Snapshot, Status

from ..batch import Batch
from ..ends import row_slices


class Replicates(abc.ABC):
    """The replicates of some points. A snapshot has the states, the outputs, and 1 for each limit that holds."""

    def __init__(self, batch: Batch) -> None:
        request, given, count = batch.request, batch.given, batch.count
        assert request.sampling
        self._kind_of_batch, self.spec, self.request, self.sampling = type(batch), batch.spec, request, request.sampling
        self.shape = count, self.sampling.replicates
        self.given = {name: c[:, None] if isinstance(c, np.ndarray) else c for name, c in given.items()}
        self.given.update({name: column[None] for name, column in self.sampling.draws.items()})
        saved, span = request.times, request.settings.span
        self.times = np.array([span]) if saved is None else np.union1d(saved, span)
        self.missed = np.zeros(count, bool)  # the accuracy, in any run
        self.needs_double = np.zeros(count, bool)  # the point's runs in single precision cannot be relied on

    @abc.abstractmethod
    def is_exchanged(self, row: int) -> bool:
        """Returns whether noise moves this element of the states to or from another."""

    @abc.abstractmethod
    def longest_step(self) -> float:
        """Returns the longest step that resolves each wave and pulse in time, at any point."""

    @abc.abstractmethod
    def _with_noise(self, step: float, joined: bool) -> Iterator[Snapshot]: ...

    def shortcuts(self) -> tuple[bool, bool]:
        """Returns whether random runs may be in single precision, and whether they may stop early; see `Sampling`."""
        return False, False

    def snapshots(self, joined: bool = False) -> Iterator[Snapshot]:
        """Yields the runs at each saved time. With `joined`, random runs take two steps in one."""
        return self._with_noise(self.sampling.step, joined) if self.sampling.step else self._without_noise()

    def _without_noise(self) -> Iterator[Snapshot]:
        """Yields the same for drawn parameters alone.

        Each replicate is run as a point, with step control and the check of its accuracy.
        """
        shape = self.shape
        given = {name: np.broadcast_to(c, shape).flatten() if np.ndim(c) else c for name, c in self.given.items()}
        request = replace(self.request, times=self.times, sampling=None)
        batch = self._kind_of_batch(self.spec, request, given, shape[0] * shape[1])
        ends, spec, runs = batch.ends(), self.spec, np.arange(batch.count)
        later = [*(spec.outputs if ends.ran_out.any() else ()), *(f"limit {name}" for name in spec.limits)]
        self.missed = (ends.accuracy == Accuracy.MISSED).reshape(shape).any(axis=1)
        reached: Array = np.nan_to_num(ends.reached[0] - self.spec.t_start, nan=np.inf).reshape(-1, *shape)
        for k, t in enumerate(self.times.tolist()):
            values = ends.values[0][:, k]
            has_ended = np.isnan(values[0])
            status = np.where(has_ended, ends.status, np.int8(Status.OK)).reshape(shape)
            is_empty = ends.ran_out & has_ended
            x = values[: len(is_empty)]
            x[is_empty] = 0.0
            if later:  # the limits; and the outputs anew, if any run has run out
                rows = batch.values_at(later, tuple(spec.states), t, x[None], runs, None)[0]
                values = np.concatenate([x if ends.ran_out.any() else values, rows])
            by_state = {int(row): is_empty[row].reshape(shape) for row in np.flatnonzero(is_empty.any(axis=1))}
            yield Snapshot(runs[: shape[0]], k, values.reshape(-1, *shape), status, reached, by_state)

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
