import pickle

import numpy as np
import pytest

from fastfish_kernels.compiler import cancel_flag
from fastfish_kernels.compiler.chain import BLOCK_SIZE, Chain
from fastfish_kernels.compiler.pipeline import Pipeline, SharedNumbers
from fastfish_kernels.compiler.program import Cancelled, Loop
from fastfish_kernels.compiler.trace import Inputs, flag, largest, unknown, unknowns


def growing():
    """Multiplies x by a factor until it reaches the target."""
    inputs = Inputs()
    x, count = unknowns(2)
    target = unknown()
    carried = [(x, inputs.one("x"), x * inputs.one("factor")), (count, 0.0, count + 1.0)]
    return Loop("growing", inputs, carried, flag(x >= target), {"x": x, "count": count}, target)


def doubling_pipeline():
    chain = Chain()
    x, factor, count, half_way = map(chain.given, ("x", "factor", "count", "half way"))
    with chain.only(x.value > 0.0):
        recording = chain.recording(chain.given("targets"), 2, 1)
        grown = chain.empty()
        chain.run(growing(), {"x": x.value, "factor": factor.value + 1.0}, {"x": grown, "count": count}, recording)
        with chain.only(count.value > 12.0):
            chain.assign((half_way, recording.at(0)))
    return Pipeline(chain)


def run_doubling(pipeline, x):
    count, half_way = np.full((2, len(x)), -1.0)
    targets = SharedNumbers(np.array([64.0, 1024.0]))
    pipeline({"x": [x], "factor": [1.0], "count": [count], "half way": [half_way], "targets": [targets]}, len(x))
    return count, half_way


@pytest.mark.parametrize("size", [1, 7, BLOCK_SIZE, 2 * BLOCK_SIZE + 5])
def test_loops_and_conditions_reach_just_their_points(size):
    x = np.random.default_rng(size).uniform(-0.3, 1, size)
    count, half_way = run_doubling(pickle.loads(pickle.dumps(doubling_pipeline())), x)
    doublings = np.ceil(np.log2(1024 / np.abs(x)))
    assert np.array_equal(count, np.where(x > 0, doublings, -1))
    assert np.array_equal(half_way, np.where((x > 0) & (doublings > 12), x * 2 ** (doublings - 4), -1))


def test_a_pipeline_can_be_cancelled():
    pipeline = doubling_pipeline()
    token = cancel_flag.set(np.ones(1, np.int64))
    with pytest.raises(Cancelled):
        run_doubling(pipeline, np.ones(10))
    cancel_flag.reset(token)


def test_eigenvalues_of_some_points_agree_with_numpy():
    matrices = np.random.default_rng(0).normal(size=(4, 4, 3000))
    matrices[3, :3] = 0
    places = [(i, j) for i in range(4) for j in range(4) if i < 3 or j == 3]
    chain = Chain()
    entries = chain.given("entries", len(places)).values
    leading = chain.given("leading")
    with chain.only(entries[0] > 0.0):
        chain.assign((leading, [largest(chain.eigenvalues(4, dict(zip(places, entries)))[0])]))
    got = np.zeros(3000)
    Pipeline(chain)({"entries": [matrices[place] for place in places], "leading": [got]}, 3000)
    want = np.linalg.eigvals(matrices.transpose(2, 0, 1)).real.max(axis=1)
    np.testing.assert_allclose(got, np.where(matrices[0, 0] > 0, want, 0), atol=1e-10)


def test_a_variable_cannot_be_read_once_it_has_changed_or_gone():
    chain = Chain()
    x = chain.given("x")
    earlier = x.value
    with chain.only(earlier > 0.0):
        (inner,) = chain.variables([1.0])
        chain.assign((x, [2.0]))
    for stale in (earlier, inner.value):
        with pytest.raises(AssertionError, match="has changed"):
            chain.assign((x, [stale + 1.0]))
