"""Many estimates, standard errors, parameters by year and shares."""

import functools
import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import fastfish as ff
from catch_at_age import EXAMPLE, MATURE, RANGES, SAMPLED, WEIGHT, Stock, run
from drawn import faults
from fits import seen
from helpers import DATA, toml

pytestmark = pytest.mark.filterwarnings("ignore::fastfish.FastfishWarning")
STOCK = Stock.simulated(3, 12)


@functools.cache
def assessed():
    return ff.fit(STOCK.model(), RANGES | {"q": 0.3}, of="ssb", profile="none", starts=2)


def nll_in_numpy(logs):
    R, F, start, (a50, steepness, sd) = np.split(np.exp(logs), [12, 24, 33])
    numbers, caught = run(R, F, start, a50, steepness)
    of_landings = stats.norm.logpdf(np.log(STOCK.landings), np.log(caught @ WEIGHT), 0.05)
    of_samples = stats.multinomial.logpmf(STOCK.samples, SAMPLED, caught / caught.sum(axis=1, keepdims=True))
    of_survey = stats.norm.logpdf(np.log(STOCK.survey), np.log(0.3 * numbers), sd)
    return -(of_landings.sum() + of_samples.sum() + of_survey.sum()), np.log(numbers[-1] @ (WEIGHT * MATURE))


def test_catch_at_age_against_numpy():
    result = assessed()
    estimates, errors = (np.array(list(result[key].values())) for key in ("estimate", "standard_error"))
    logs, moves = np.log(estimates[:-1]), 1e-4 * np.eye(36)
    least, log_ssb = nll_in_numpy(logs)
    above, below = (np.array([nll_in_numpy(logs + sign * move) for move in moves]).T for sign in (1, -1))
    assert result["nll"] == pytest.approx(least, abs=1e-7) and np.abs(above[0] - below[0]).max() < 1e-7
    both = np.array([[nll_in_numpy(logs + a + b)[0] for a in moves] for b in moves])
    covariance = np.linalg.inv((both - above[0] - above[0][:, None] + least) / 1e-8)
    slopes = (above[1] - below[1]) / 2e-4
    of_logs = np.sqrt([*np.diag(covariance), slopes @ covariance @ slopes])
    assert_allclose(errors / estimates, of_logs, 5e-3)
    assert_allclose(list(result["interval"].values()), (estimates * np.exp(np.outer([-1.96, 1.96], of_logs))).T, 5e-3)
    band = [result.dataset[f"path_ssb_{end}"][-1] for end in ("low", "high")]
    assert_allclose(band, np.exp(log_ssb + np.array([-1.96, 1.96]) * of_logs[-1]), 2e-3)
    assert set(result["interval_method"].values()) == {"hessian"}
    assert any("the interval of sd are likely to understate it" in warning for warning in result["warnings"])


def test_the_picture_and_the_report_of_a_saved_fit(tmp_path):
    for source in (assessed(), DATA / "version9.nc"):
        figure = ff.plot(source)
        titles = [ax.get_title() for ax in figure.axes]
        assert titles == ["", "", "", *(f"residuals of {name}" for name in ("landings", "ages", "survey"))]
        assert sum(len(one.get_offsets()) for ax in figure.axes[3:] for one in ax.collections) == 21 * 12
        assert figure.get_figheight() < 10.5 and not faults(figure)
    assert ff.plot(assessed(), "survey").axes[0].get_ylabel() == "age"
    assert ff.plot(assessed(), "F[1990]").axes[0].lines[0].get_xdata().tolist() == assessed()["interval"]["F_1990"]
    ff.report(assessed(), "fit.html")
    ssb = float(assessed().dataset.path_ssb.sel(time=1990))
    assert f"<th scope=row>1990</th><td>{ssb:.0f}</td>" in (tmp_path / "fit.html").read_text()


def line_by_year(n, **more):
    """Each year has a mean of its own, and two observations with an sd of 1."""
    values = np.random.default_rng(0).normal(0, 2, (2, n))
    definition = {
        "t_end": n - 1,
        "indices": {"year": {"from": 0, "to": n - 1}},
        "parameters": {"m[year]": 0, "idle": 1, "twin": 0},
        "states": {"x": {"next": "x", "initial": 1}},
        "observations": {"y": seen(np.tile(np.arange(n), 2), values.ravel(), "m[t] + twin", sd=1)},
    }
    return ff.Model.from_dict(definition | more), values.mean(axis=0)


def test_profiles_only_where_asked_for(cli, tmp_path):
    model, means = line_by_year(45)
    (tmp_path / "m.toml").write_text(model.text)
    code, out, _ = cli("fit m.toml m[*]=-20:20 m[3]=1 --profile m[5],m_6 --json -o fit.nc")
    result, free = json.loads(out), np.delete(means, 3)
    assert code == 0 and [name for name, how in result["interval_method"].items() if how == "profile"] == ["m_5", "m_6"]
    assert_allclose(list(result["estimate"].values()), free, atol=1e-5)
    assert_allclose(list(result["interval"].values()), free[:, None] + [-1.38590, 1.38590], atol=1e-4)
    assert_allclose(ff.load("fit.nc").standard_error, 0.5**0.5, 1e-6)
    assert "(profile)" in cli("fit m.toml m[*]=-20:20 --profile m_5")[1]
    assert "unknown estimate 'idle'" in cli("fit m.toml m[*]=-20:20 --profile idle")[2]
    assert '"m[*]=LO:HI"' in cli("fit m.toml m=-20:20")[2]


def test_the_hessian_says_what_it_cannot_tell():
    result = ff.fit(line_by_year(4)[0], {"m[*]": (-9, 9), "twin": (-1, 1), "idle": (0, 2)}, profile="none")
    assert set(result["standard_error"].values()) == {None} and result["without_effect"] == ["idle"]
    assert set(map(tuple, result["interval"].values())) == {(None, None)} and len(result["act_together"][0]) == 5
    model, means = line_by_year(4)
    result = ff.fit(model, {"m_0": (means[0] + 1, 9), "m_1": (means[1] - 1, 9)}, profile="none")
    assert result["standard_error"] == {"m_0": None, "m_1": pytest.approx(0.5**0.5)}
    assert result["interval"]["m_1"] == [None, pytest.approx(means[1] + 1.3859, abs=1e-4)]
    assert any("m_1 from the Hessian pass the end" in line for line in result["warnings"])


def test_a_thousand_estimates_and_no_more():
    model, means = line_by_year(1000)
    assert_allclose(list(ff.fit(model, {"m[*]": (-20, 20)}, starts=1)["estimate"].values()), means, atol=1e-5)
    with pytest.raises(ff.InputError, match="1 to 1,000 parameters.*given 1,001"):
        ff.fit(model, {"m[*]": (-20, 20), "twin": (-1, 1)})


def test_the_first_start_is_the_models_own():
    def found(start):
        model = toml(f"""
        parameters.a = {start}
        states.x = {{ next = "x", initial = 1 }}
        observations.y = {{ times = [1, 2], values = [4, 4], expect = "a^2*x", error = "normal", sd = 1 }}
        """)
        return ff.fit(model, {"a": (-5, 5)}, starts=1, profile="none")["estimate"]["a"]

    assert [found(-1), found(1)] == pytest.approx([-2, 2])


def test_the_posterior_of_many_estimates():
    """A normal prior halves each mean. The range cuts the first posterior in two."""
    model, means = line_by_year(22, priors={"m": "normal(0, sqrt(0.5))"})
    result = ff.fit(model, {"m[*]": (-20, 20), "m_0": (means[0] / 2, 20)}, posterior=2000, profile="none")
    draws = np.array([result.dataset[f"m_{k}"] for k in range(22)]) - means[:, None] / 2
    assert stats.kstest(draws[1:].ravel()[::5], stats.norm(0, 0.5).cdf).pvalue > 1e-3
    assert stats.kstest(draws[0, ::4], stats.halfnorm(0, 0.5).cdf).pvalue > 1e-3
    assert not any("chains" in line or "diverged" in line for line in result["warnings"])


def test_a_state_space_fit_of_many_estimates_against_least_squares():
    """A random walk is seen by two series, of which one has a bias in each year."""
    n, random = 24, np.random.default_rng(2)
    values = random.normal(0, 0.4, n).cumsum() + random.normal(0, 0.3, (2, n))
    definition = {
        "t_end": n,
        "indices": {"year": n},
        "parameters": {"bias[year]": 0},
        "states": {"x": {"next": "x + 0.4*normal()", "initial": 0, "signed": True}},
        "observations": {
            name: seen(np.arange(1, n + 1), row, expect, sd=0.3)
            for name, row, expect in zip("ab", values, ("x", "x + bias[t]"))
        },
    }
    result = ff.fit(
        ff.Model.from_dict(definition), {"bias[*]": (-9, 9)}, state_space=True, profile="none", posterior=400
    )
    walk = 0.16 * np.minimum.outer(*[np.arange(1, n + 1)] * 2)
    gain = walk @ np.linalg.inv(walk + 0.09 * np.eye(n))
    biases, errors = values[1] - gain @ values[0], np.sqrt(np.diag(walk - gain @ walk) + 0.09)
    assert_allclose(list(result["estimate"].values()), biases, atol=1e-5)
    assert_allclose(list(result["standard_error"].values()), errors, 1e-5)
    assert_allclose([one["mean"] for one in result["posterior"].values()], biases, atol=0.08)


def shares(values, error, **more):
    definition = {
        "t_end": 300,
        "indices": {"size": 4},
        "parameters": {"slope": 0.5, "theta": 1},
        "states": {"x": {"next": "x", "initial": 7}},
        "observations": {"n[size]": {"times": np.arange(len(values)), "values": np.transpose(values), "error": error}},
    }
    definition["observations"]["n[size]"] |= {"expect": "x*exp(-slope*size)", "size": 30, **more}
    return ff.Model.from_dict(definition)


@pytest.mark.parametrize("theta", [None, 0.4])
def test_shares_against_scipy(theta):
    random, sizes = np.random.default_rng(0), np.arange(1, 5)
    true = special.softmax(-0.7 * sizes)
    counts = random.multinomial(30, random.dirichlet(30 * theta * true, 250) if theta else [true] * 250)

    def nll(x):
        p = special.softmax(-x[0] * sizes)
        law = stats.dirichlet_multinomial(30 * x[-1] * p, 30) if theta else stats.multinomial(30, p)
        return -law.logpmf(counts).sum()

    best = optimize.minimize(nll, [0.5, 0.5][: 1 + bool(theta)], method="Nelder-Mead", options={"xatol": 1e-8})
    # Neither the scale of a sample nor an empty one counts.
    values = np.vstack([counts * random.uniform(1, 9, (250, 1)), np.zeros(4)])
    model = shares(values, "dirichlet_multinomial", theta="theta") if theta else shares(values, "multinomial")
    result = ff.fit(model, {"slope": (0.01, 3)} | ({"theta": (0.01, 99)} if theta else {}))
    assert_allclose([result["nll"], *result["estimate"].values()], [best.fun, *best.x], 1e-6)
    residuals = result.dataset.residual.values
    assert abs(residuals.mean()) < 0.1 and abs(residuals.std() - 1) < 0.1
    assert_allclose(result.dataset.observed.values.reshape(4, -1), counts.T / 30)


@pytest.mark.parametrize(
    ("values", "more", "words"),
    [
        ([[1, 2, 3, 4], [1, np.nan, 3, 4]], {}, "n_2 has no value at 1"),
        ([[1, 2, -3, 4]], {}, "cannot be negative"),
        ([[0, 0, 0, 0]], {}, "only zeros"),
        ([[1, 2, 3, 4]], {"size": "10*size"}, "size is of the whole sample"),
        ([[1, 2, 3, 4]] * 2, {"times": [1, 1]}, "two samples"),
    ],
)
def test_shares_that_are_refused(values, more, words):
    with pytest.raises(ff.InputError, match=words):
        shares(values, "multinomial", **more)


def test_catch_options_and_yields_over_draws(cli, tmp_path):
    for path in EXAMPLE.parent.glob("catch_at_age*"):
        shutil.copy(path, tmp_path)
    draws = {"R": np.linspace(500, 1500, 41)}
    at_one = ff.yields("catch_at_age.toml")["fleets"]["trawl"]["whole_model"]["msy"]
    over_draws = ff.yields("catch_at_age.toml", draws=draws)["fleets"]["trawl"]["whole_model"]["msy"]
    assert [over_draws["median"], *over_draws["interval"]] == pytest.approx(at_one * np.array([1, 0.525, 1.475]), 1e-5)
    np.savetxt("draws.csv", draws["R"], header="R", comments="")
    assert f"{at_one:.5g} ({0.525 * at_one:.5g} to " in cli("yields catch_at_age.toml --draws draws.csv")[1]
    by_point = ff.yields("catch_at_age.toml", {"M": [0.2, 0.3]}, draws=draws)
    assert by_point.trawl_whole_model_msy_high.values[0] == pytest.approx(1.475 * at_one, 1e-5)

    (tmp_path / "rules.csv").write_text("rule,F_next\n<closed>,0\nhard,0.6\n")
    out = cli("sweep catch_at_age.toml --points rules.csv --draws draws.csv --times 2021,2022,2023 -o rules.nc")[1]
    result = ff.load("rules.nc")
    assert result.low_peak_share.values.tolist() == result.low_share.max("time").values.tolist()
    assert result.low_peak_share[0] > result.low_share[-1, 0]
    assert out.splitlines()[-1].split()[:3] == [
        "hard",
        *[f"{result[f'low_{x}'].values[1]:.4g}" for x in ("risk", "peak_share")],
    ]
    ff.report("rules.nc", "rules.html")
    assert "<th scope=row>&lt;closed&gt;</th>" in (tmp_path / "rules.html").read_text()
