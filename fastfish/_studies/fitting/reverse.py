"""The gradient of a model without its noise by the reverse mode, on the stages that a state-space fit would have."""

import contextlib

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.latent import gradients

from ..._errors import InputError
from .density import Density, Evaluated, points_around
from .estimation import Estimation
from .state_space.model import LatentModel
from .state_space.step import first_step, has_step
from .state_space.timeline import Timeline

# Fixed steps serve if nll is then within this of its value under step control, at so many good fits.
_AGREEMENT = 1e-3
_TRIED = 8


class ReverseGradients:
    def __init__(self, model: LatentModel, step: float) -> None:
        self._model = model
        self._timeline = Timeline(model, step)

    def __call__(self, u: Array) -> tuple[Array, Array]:
        """Returns nll by point, and its gradient by point and coordinate."""
        model, inputs = self._model, self._model.inputs(u)
        nll, by_value = gradients(self._timeline.course, inputs, self._timeline.n_observations)
        return np.where(model.is_valid(inputs), nll, np.inf), model.by_coordinate(u, by_value)


def reverse_gradients(
    model: Estimation, density: Density, best: Evaluated, random: np.random.Generator
) -> ReverseGradients | None:
    """Returns them at a step that is short enough near this point; or None for a model that has no such stages."""
    u = np.concatenate([best.u, points_around(random, best, _TRIED, model.ranges.widths)])
    nll = density(u).nll
    u, nll = u[np.isfinite(nll)], nll[np.isfinite(nll)]
    with contextlib.suppress(InputError):  # which also ends the halving, at the limit of steps
        staged = LatentModel(model.declared, model.ranges, model.fixed, (), is_random=False)
        step = first_step(staged)
        while not np.abs((found := ReverseGradients(staged, step))(u)[0] - nll).max() < _AGREEMENT:
            if not has_step(staged):
                return None
            step /= 2
        return found
    return None
