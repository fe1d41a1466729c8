"""The random runs of a model that is written out."""

from collections.abc import Iterator, Mapping

import numpy as np

from fastfish_kernels import Column
from fastfish_kernels.graphs import draws_by_moment
from fastfish_kernels.integrate import Ensemble, Snapshot, event_stream, longest_steps, random_runs

from ..._model.formula import draw_kind
from ..._model.parameters import can_run, resolve
from ..._model.spec import Spec
from ..._model.starts import START_EVENT, with_random_starts
from ..._model.written_out import written_out
from ..._symbolic.system import system_of
from ..replicates.runs import Replicates
from .outputs import WrittenOutputs


class WrittenOutReplicates(Replicates):
    @property
    def model(self) -> Spec:
        return written_out(self.spec, self.given)

    def is_exchanged(self, row: int) -> bool:
        return system_of(self.model).diffusion().exchanged[row]

    def longest_step(self) -> float:
        first = {name: c[:, 0] if isinstance(c, np.ndarray) else c for name, c in self.given.items()}
        schedule, p = system_of(self.model).diffusion().schedule, list(resolve(self.model, first).values())
        return float(longest_steps(schedule, p, self.request.settings.span, self.shape[0]).min())

    def shortcuts(self) -> tuple[bool, bool]:
        ensemble = self._ensemble(1.0, False)
        return ensemble.may_be_single, ensemble.may_stop_early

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
            drawn = draws_by_moment(kinds, streams, firing, self.sampling.seed, self.shape[1])
            known.update(zip(draws, drawn[0, :, None]))
        for name, formula in event.sets:
            value = np.atleast_2d(formula.evaluate(known))
            starts[name] = value.clip(0) if model.states[name].stays else value
        return starts

    def _ensemble(self, step: float, joined: bool) -> Ensemble:
        spec = self.model
        system = system_of(spec)
        values = resolve(spec, self.given)
        starts = self._starts(values)
        runnable = np.broadcast_to(can_run(spec, values, self.times[-1]), self.shape)
        for name in starts if self.spec.random_starts else ():
            runnable = runnable & np.isfinite(starts[name]) & ((starts[name] >= 0) | spec.is_signed(name))
        names = (*spec.outputs, *(f"limit {name}" for name in spec.limits))
        return Ensemble(
            equations=system.equations(tuple(spec.states)),
            diffusion=system.diffusion(),
            outputs=WrittenOutputs(spec, names, tuple(spec.states)) if names else None,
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
        for snapshot in random_runs(self._ensemble(step, joined), self.times):
            self.needs_double[snapshot.points] |= snapshot.needs_double
            yield snapshot
