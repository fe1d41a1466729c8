"""The likelihood of observations, with its gradient and Fisher information, from runs that are stored."""

import numpy as np

from ..arrays import Array
from ..integrate.observations import Data


def likelihoods_of(values: Array, data: Data) -> tuple[Array, Array, Array]:
    """Returns nll by run, its gradient by run and parameter, and the information by run and two parameters.

    `values` are the arguments of the errors, by block, row, time and run, for the first of the data's times. Each block
    after the first has the derivatives by one parameter.
    """
    n_blocks, _, n_times, count = values.shape
    nll, gradient, information = (
        np.zeros(count),
        np.zeros((count, n_blocks - 1)),
        np.zeros((count, n_blocks - 1, n_blocks - 1)),
    )
    for group, columns in zip(data.groups, data.columns):
        seen = np.flatnonzero(columns[0, :n_times])
        arguments = values[:, group.argument_rows][:, :, seen]
        inputs = np.concatenate([columns[:, seen, None].repeat(count, axis=2), arguments[0]]).reshape(
            group.terms.n_states, -1
        )
        terms = dict(
            zip(
                group.terms.keys, group.terms.evaluate(0.0, inputs, []).reshape(len(group.terms.keys), len(seen), count)
            )
        )
        nll += sum(terms["nll"])
        for k in range(len(group.argument_rows) if n_blocks > 1 else 0):
            moves = np.ascontiguousarray((arguments[1:, k] * terms["unit", k]).transpose(2, 0, 1))
            gradient += (moves @ np.ascontiguousarray(terms["score", k].T)[..., None])[..., 0]
            information += (moves * terms["information", k].T[:, None]) @ moves.swapaxes(1, 2)
    return nll, gradient, information
