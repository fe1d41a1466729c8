"""The random runs of a model that runs as a graph."""

from collections.abc import Iterator

import numpy as np

from fastfish_kernels import parts_of
from fastfish_kernels.graphs import GraphRuns, RunParameters, delays_of, record_capacity, record_width
from fastfish_kernels.integrate import Snapshot, Status, is_beyond_single

from ..._errors import InputError
from ..._model.graph import binding_of
from ..._model.starts import with_random_starts
from ..replicates.runs import Replicates
from .network import inputs_of, rows_of
from .timetable import timetables

# A call of the kernels saves about this many values, or those of one time.
_SAVED_AT_ONCE = 4_000_000

# The runs that are made together hold about this many numbers of history, and those of one point no more than the next.
_HISTORY_AT_ONCE = 4_000_000
_MOST_HISTORY = 100_000_000


def _points_at_once(inputs: RunParameters, step: float, span: float) -> int:
    """Returns how many points' histories fit in memory. It refuses a delay of too many steps."""
    network, (count, replicates) = inputs.network, inputs.shape
    if not network.lags:
        return count
    steps = min(np.nanmax(delays_of(inputs), initial=0.0), span) / step + 2
    size = steps * record_width(network, is_random=True) * replicates
    if steps > record_capacity(network, is_random=True) or size > _MOST_HISTORY:
        raise InputError(
            f"a delay spans {steps:,.0f} steps of {step:g}, which is too much history to hold for {replicates:,} "
            "replicates. Use a longer --dt, or fewer replicates."
        )
    return int(_HISTORY_AT_ONCE / size)


class GraphReplicates(Replicates):
    def is_exchanged(self, row: int) -> bool:
        """A source that several declarations share may move fish between them."""
        states = self.spec.states
        state_name = states[[name for name in states for _ in range(self.spec.names.size(name))][row]]
        others = {source for state in states.values() if state is not state_name for source, _ in state.noise}
        return any(source in others for source, _ in state_name.noise)

    def longest_step(self) -> float:
        span = self.request.settings.span
        groups = timetables(binding_of(self.spec, self.given), self.given, self.shape[0], span)
        return min(timetable.longest_step(span) for _, timetable in groups)

    def shortcuts(self) -> tuple[bool, bool]:
        return not self.spec.has_delays, False

    def _with_noise(self, step: float, joined: bool) -> Iterator[Snapshot]:
        spec = with_random_starts(self.spec, self.given)
        settings = self.request.settings
        binding = binding_of(spec, self.given)
        inputs = inputs_of(binding, self.given, self.shape)
        saved = rows_of(binding.graph, [*spec.states, *spec.outputs, *(f"limit {name}" for name in spec.limits)])
        network, replicates = inputs.network, self.shape[1]
        most_points = _points_at_once(inputs, step, settings.span)
        groups = timetables(binding, self.given, self.shape[0], settings.span)
        for points, timetable in ((part, times) for group, times in groups for part in parts_of(group, most_points)):
            runs = GraphRuns.start(inputs.take(points), settings, spec.t_start, not timetable.problem)
            runs.seed, runs.is_single = self.sampling.seed, self.sampling.in_single_precision
            singles = np.flatnonzero(np.isin(network.of_states("rows"), network.single_rows if runs.is_single else []))
            starts, stays = runs.states[singles], network.by_element("stays")[singles, None, None]
            held = np.flatnonzero(network.can_be_held).tolist()
            most_saved = max(_SAVED_AT_ONCE // (len(saved) * len(points) * replicates), 1)
            for stage in timetable.stages(self.times, step, joined, self.sampling.seed, replicates, most_saved):
                statuses, values = runs.advance(stage.moments, saved, stage.draws[:, :, None])
                ran_out = runs.ran_out() if (runs.memory.status == Status.DEPLETED).any() else np.zeros((0, 1, 1), bool)
                reached = runs.memory.reached - spec.t_start
                for times, status, at_time in zip(stage.times, statuses, values):
                    is_beyond = is_beyond_single(starts, at_time[singles], status, stays)
                    self.needs_double[points] |= is_beyond.any(axis=(0, 2))
                    emptied = np.flatnonzero(ran_out.any(axis=(1, 2)))
                    is_empty = {int(row): ran_out[row] & (status != Status.OK) for row in emptied}
                    for row, has_run_out in is_empty.items():
                        at_time[row, has_run_out] = 0.0
                    holding = dict(zip(held, runs.memory.was_at_zero > 0)), dict(zip(held, runs.memory.added))
                    yield from (Snapshot(points, int(k), at_time, status, reached, is_empty, *holding) for k in times)
