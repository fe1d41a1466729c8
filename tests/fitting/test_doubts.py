"""What the data cannot tell, and data that are wrong."""

import json
from pathlib import Path

import numpy as np
import pytest

import fastfish as ff
from fits import ALBACORE_RANGES, REFERENCE_FITS, observed, seen
from helpers import ALBACORE, ROOT

TIMES = np.arange(1.0, 13)
FALLING = seen(TIMES, np.exp(-0.3 * TIMES + 0.1 * np.random.default_rng(2).normal(size=12)), error="lognormal", sd=0.1)
RATE = -(TIMES @ np.log(FALLING["values"])) / (TIMES @ TIMES)
HALF_WIDTH = 1.959964 * 0.1 / np.sqrt(TIMES @ TIMES)


def doubted(words, *arguments, **options):
    with pytest.warns(ff.FastfishWarning) as caught:
        result = ff.fit(*arguments, **options)
    assert [str(warning.message) for warning in caught] == result["warnings"]
    assert any(words in message for message in result["warnings"]), result["warnings"]
    return result


def test_an_estimate_on_its_bound():
    result = doubted("K is on the upper bound", REFERENCE_FITS["albacore"][0], {**ALBACORE_RANGES, "K": "50:200"})
    assert result["on_bound"] == {"K": "upper"} and result["estimate"]["K"] == 200
    # It is K's range, too, that keeps r from being smaller.
    assert [[end is None for end in result["interval"][name]] for name in "Krs"] == [
        [False, True],
        [True, False],
        [False, False],
    ]


@pytest.mark.parametrize("both", ["a*b", "a + b"])
def test_parameters_that_only_act_together(both):
    model = observed("-m*x", 1, FALLING, a=1, b=1, unused=1, m=both)
    result = doubted("a and b only act together", model, {"a": (0.01, 10), "b": (0.01, 10), "unused": (0, 1)}, of="m")
    assert (
        result["act_together"] == [["a", "b"]] and result["without_effect"] == ["unused"] and not result["other_optima"]
    )
    assert result["interval"]["unused"] == [None, None] and result["interval"]["a"][0] is None
    assert result["interval"]["a"][1] is None or both == "a + b"
    assert [result["estimate"]["m"], *result["interval"]["m"]] == pytest.approx(
        RATE + HALF_WIDTH * np.array([0, -1, 1]), rel=1e-5
    )


def test_a_second_optimum():
    result = doubted("second optimum", observed("-a^2*x", 1, FALLING, a=1), {"a": (-3, 3)})
    (other,) = result["other_optima"]
    assert sorted([result["estimate"]["a"], other["estimate"]["a"]]) == pytest.approx(
        np.sqrt(RATE) * np.array([-1, 1]), rel=1e-6
    )
    assert result["interval"]["a"] == pytest.approx(np.sqrt(RATE + HALF_WIDTH) * np.array([-1, 1]), rel=1e-5)


def test_a_likelihood_with_steps_and_no_slope():
    """Any time of the change between the observations at 5 and 6 fits as well."""
    values = FALLING["values"] * np.where(TIMES > 5.5, 3, 1)
    model = observed("-m*x", 1, {**FALLING, "values": values, "expect": "where(t < change, 1, 3)*x"}, m=1, change=1)
    result = doubted("abrupt", model, {"m": (0.01, 10), "change": (1, 12)})
    assert result["interval"]["change"] == pytest.approx([5, 6], abs=2e-2) and not result["without_effect"]
    assert result["estimate"]["m"] == pytest.approx(RATE, rel=1e-6)


def test_a_best_fit_at_the_edge_of_what_can_be_run():
    model = observed("-m*x", 1, FALLING, m=1, root=f"sqrt(m - {RATE + HALF_WIDTH})")
    result = doubted("on an edge", model, {"m": (0.01, 10)}, of="root")
    assert result["on_edge"] and result["estimate"]["m"] == pytest.approx(RATE + HALF_WIDTH, rel=1e-6)
    assert result["interval"]["root"][1] ** 2 == pytest.approx((2**0.5 - 1) * HALF_WIDTH, rel=1e-2)


def test_when_every_run_fails():
    with pytest.raises(ff.InputError, match="none of .* runs .* run out of a stock"):
        ff.fit(REFERENCE_FITS["albacore"][0], {**ALBACORE_RANGES, "K": "1:10"})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("23.7,44.61", "23.7,0", "albacore.csv, line 5: the value is 0, but a lognormal error"),
        ("23.7,44.61", "23.7,low", "albacore.csv, line 5, column 3 (cpue): 'low' is not a plain number"),
        ("23.7,44.61", "23.7,1e999", "albacore.csv, line 5, column 3 (cpue): the number is too large"),
        ("cpue\n", "cpue\n1966,1,50\n", "albacore.csv, line 2: the time 1966 is outside the run"),
        ("cpue\n", "cpue\n2021,1,50\n", "albacore.csv, line 2: the time 2021 is outside the run"),
        ("cpue", "index", "unknown column 'cpue'"),
        ('error = "lognormal", ', "", "has no error"),
        ('error = "lognormal"', 'error = "weibull"', "error must be 'normal' or 'lognormal'"),
        ('sd = "s"', "sd = 0", "sd must be greater than 0"),
        ('"q*x"', '"q*y"', "unknown name 'y'"),
        ("lognormal(log(0.3), 0.5)", "lognormal(0.3)", "write lognormal(mean of log, sd of log)"),
        ("lognormal(log(0.3), 0.5)", "weibull(2, 3)", "unknown distribution 'weibull'"),
        ("lognormal(log(0.3), 0.5)", "normal(K, 1)", "must be numbers"),
        ("lognormal(log(0.3), 0.5)", "normal(1, -1)", "its sd must be greater than 0"),
        ("lognormal(log(0.3), 0.5)", "normal(500, 1)", "the prior of r gives no weight to its range"),
    ],
)
def test_bad_data_are_named(cli, old, new, message):
    texts = {name: (ROOT / "examples" / name).read_text() for name in ("albacore.csv", "albacore.toml")}
    assert sum(text.count(old) for name, text in texts.items() if "cpue" not in old or "csv" in name) == 1
    for name, text in texts.items():
        Path(name).write_text(text.replace(old, new) if "cpue" not in old or "csv" in name else text)
    code, _, error = cli("fit albacore.toml r=0.01:2 K=50:5000 q=1e-4:10 s=0.01:1 --posterior 100 -o fit.nc")
    assert code == 2 and message in error and not Path("fit.nc").exists()


def test_gaps_and_too_few_observations(cli):
    header, *rows = ALBACORE.read_text().splitlines()
    rows[3:] = [row.rpartition(",")[0] + (",NA" if k % 2 else ",") for k, row in enumerate(rows[3:])]
    Path("albacore.csv").write_text("\n".join([header, *rows]))
    Path("albacore.toml").write_text((ROOT / "examples" / "albacore.toml").read_text())
    assert (
        "fewer observations, 3, than the 4 parameters to estimate: 'index' has 3, up to albacore.csv, line 4"
        in cli("fit albacore.toml r=0.01:2 K=50:5000 q=1e-4:10 s=0.01:1")[2]
    )
    assert json.loads(cli("fit albacore.toml q=1e-4:10 --json")[1])["n_observations"] == 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("r=0.3", "each with a range"),
        ("r=0:1:10", "expected two ends"),
        ("x=1:2", "use x_initial"),
        ("r=0.1:1 --of mys", "Did you mean 'msy'"),
        ("q=0.1:1 --of msy", "msy depends on no estimated parameter"),
        ("r=0.1:1 -o fit.csv", "must end in .nc"),
        ("r=0.1:1 --posterior 2000000", "the limit is"),
    ],
)
def test_what_is_refused(cli, words, message):
    code, _, error = cli("fit", ROOT / "examples" / "albacore.toml", *words.split())
    assert code == 2 and message in error
    assert "has no [observations]" in cli("fit prawn E=0:1")[2]


KILL = [
    103.93,
    103.14,
    119.32,
    114.34,
    122.38,
    145.31,
    141.0,
    67.68,
    73.01,
    81.32,
    95.58,
    84.23,
    88.74,
    103.06,
    93.15,
    102.7,
]


def test_a_time_that_the_data_place_between_two_observations_has_an_effect():
    definition = {
        "parameters": {"g": 0.1, "F": 0.1, "tau": 5, "s": 0.1},
        "states": {"x": {"rate": "g*x", "initial": 100}},
        "events": {"kill": {"at": ["tau"], "set": {"x": "x*exp(-F)"}}},
        "observations": {"count": seen(np.arange(16), KILL, error="lognormal")},
    }
    ranges = {"g": "-1:1", "F": "0:3", "tau": "1:14", "x_initial": "10:1000", "s": "0.01:1"}
    result = doubted("tau is abrupt", ff.Model.from_dict(definition), ranges)
    assert result["interval"]["tau"] == pytest.approx([6, 7], abs=0.01)
    assert not result["without_effect"] and not result["act_together"]


def test_a_parameter_with_both_ends_is_not_said_to_act_only_with_others():
    """The rate changes at tau, which no observation shows but for the size of its step."""
    rate, counts = (
        "where(tau < t < tau + 0.001, -1000*a*b, 0.05)*x",
        seen(np.arange(16), KILL, error="lognormal", sd=0.06),
    )
    result = doubted(
        "a and b only act", observed(rate, 103, counts, tau=5, a=1, b=1), {"tau": "1:14", "a": "0.1:10", "b": "0.1:10"}
    )
    assert result["act_together"] == [["a", "b"]] and not result["without_effect"]


def test_zero_is_no_true_end_for_the_start_of_a_signed_state():
    model = observed("b + 0*x", 1, seen([40, 41, 42], [80.1, 81.9, 84.05], sd=0.2), signed=True, b=1)
    for low in (0, -1e-6):
        result = doubted("the range of x_initial ends", model, {"x_initial": (low, 50), "b": (0.1, 10)})
        assert result["interval"]["b"][1] is None


def test_zero_as_the_end_of_another_range_is_warned_of_unless_the_model_declares_it():
    counts, ranges = seen([40, 41, 42], [80.1, 81.9, 84.05], "x + c", sd=0.2), {"c": (0, 50), "b": (0.1, 10)}
    result = doubted(
        "upper end of the interval of b holds only because the range of c ends at 0",
        observed("b", 0, counts, b=1, c=1),
        ranges,
    )
    declared = doubted("no lower end for c", observed("b", 0, counts, b=1, c={"value": 1, "min": 0}), ranges)
    assert declared["interval"] == result["interval"] and not any("of b" in text for text in declared["warnings"])
