import numpy as np
import pytest
from scipy import stats

from fastfish_kernels.compiler.program import Map
from fastfish_kernels.compiler.random import threefry
from fastfish_kernels.compiler.trace import Inputs
from fastfish_kernels.integrate.noise.paths import drawn

ONES = 2**64 - 1


@pytest.mark.parametrize(
    ("counter", "key", "published"),
    [
        ((0, 0), (0, 0), (0xC2B6E3A8C2C69865, 0x6F81ED42F350084D)),
        ((ONES, ONES), (ONES, ONES), (0xE02CB7C4D95D277A, 0xD06633D0893B8B68)),
        (
            (0x243F6A8885A308D3, 0x13198A2E03707344),
            (0xA4093822299F31D0, 0x082EFA98EC4E6C89),
            (0x263C7D30BB0F0AF1, 0x56BE8361D3311526),
        ),
    ],
)
def test_threefry_gives_the_known_answers_of_random123(counter, key, published):
    inputs = Inputs()
    program = Map("threefry", inputs, {"words": threefry(inputs.rows("key", 2), inputs.rows("counter", 2))})
    given = {
        name: np.array(words, np.uint64).view(float)[:, None] for name, words in (("key", key), ("counter", counter))
    }
    assert tuple(program(given, 1)["words"].view(np.uint64).ravel().tolist()) == published


def test_normals_have_their_distribution_and_tails():
    z = drawn("normal", 0, range(2000), 0, np.arange(5000)).ravel()
    assert stats.kstest(z[:1_000_000], "norm").pvalue > 1e-3
    assert abs(z.mean()) < 4 / len(z) ** 0.5 and abs(z.var() - 1) < 4 * (2 / len(z)) ** 0.5
    for tail in (3, 4, 4.5):
        for side in (z, -z):
            assert stats.binomtest(int((side > tail).sum()), len(z), stats.norm.sf(tail)).pvalue > 1e-3


@pytest.mark.parametrize(("kind", "name"), [("uniform", "uniform"), ("exponential", "expon")])
def test_other_draws_have_theirs(kind, name):
    assert stats.kstest(drawn(kind, 3, range(500), 7, np.arange(500)).ravel(), name).pvalue > 1e-3


def test_sources_replicates_steps_and_seeds_are_independent():
    z, other_source, other_seed = (
        drawn("normal", seed, range(1000), stream, np.arange(1000)) for seed, stream in ((0, 0), (0, 1), (1, 0))
    )
    for other in (other_source, other_seed, np.roll(z, 1, 0), np.roll(z, 1, 1), z.T[::-1]):
        for a, b in ((z, other), (z**2, other**2)):
            assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 4e-3
