import numpy as np
import pytest

import fastfish as ff
from helpers import model

RANGES = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}


def made_of(formula):
    return model({"y": (formula, 0)}, a=0, b=0, c=0, t_end=1)


def test_against_the_inverse_of_spearmans_matrix(cli, tmp_path):
    from scipy import stats

    (tmp_path / "m.toml").write_text(made_of("exp(3*a) - 9*b*b + 2*sin(40*a*b)").text)
    code, out, _ = cli("sobol m.toml a=0:1 b=0:1 c=0:1 --of y --prcc -n 300 -o ranks.nc --plot ranks.png")
    a, b, c = stats.qmc.LatinHypercube(3, seed=0).random(300).T
    inverse = np.linalg.inv(stats.spearmanr([a, b, c, np.exp(3 * a) - 9 * b * b + 2 * np.sin(40 * a * b)], axis=1)[0])
    want, found = -inverse[3, :3] / np.sqrt(np.diag(inverse)[:3] * inverse[3, 3]), ff.load("ranks.nc")
    assert code == 0 and found.y_prcc.values == pytest.approx(want) and f"{want[1]:.3f}" in out
    assert (found.y_prcc_p < 0.05).values.tolist() == [True, True, False] and found.n == 300
    assert found.y_prcc_low[2] < 0 < found.y_prcc_high[2] and "rank" in ff.plot("ranks.nc").get_suptitle()


def test_a_hump_gets_a_warning():
    with pytest.warns(ff.FastfishWarning, match="does not simply rise or fall"):
        ff.sobol(made_of("a*(1 - a)"), RANGES, of="y", prcc=True, n=100)
