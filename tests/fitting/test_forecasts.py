"""A forecast goes on from all that its fit knows, and one-step residuals are those of a filter on a grid."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastfish as ff
from filters import kalman, model, normal_weights, on_a_grid, pinned
from fits import seen
from helpers import DATA

pytestmark = pytest.mark.filterwarnings("ignore:.*(residuals|data set|bound|effective sample|no effect|edge)")

YEARS = np.arange(6.0)
INDEX = [1.1, 0.7, 1.4, 0.9, 1.2, 1.0]
LANDINGS = [0.9, 1.2, 0.8, 1.1, 0.7, 2.6]  # the last year's shock is a large one
SHARES = [0.05, 0.5, 0.95]


def stock(section, yearly_event, **more):
    """log x has a draw in its own step, one in `take`, which the landings tell of, and one in an event."""
    return model(
        {"a": 0.0},
        {"x": {"next": "x^0.6*exp(a + 0.15*normal())/take^0.7", "initial": 1}},
        {
            "index": seen(YEARS, INDEX, "x", "lognormal", 0.2),
            "landed": seen(YEARS, LANDINGS, "take*x", "lognormal", 0.1),
        },
        **{section: {"take": "exp(0.4*normal())"}, **more},
        events={"storm": {"every": 1, "set": {"x": "x*exp(0.2*normal())"}}} if yearly_event else {},
        t_end=8,
    )


def next_two_years(event_sd):
    """Returns the quantiles of x, from a filter on a grid of its logarithm and of the logarithm of `take`."""
    grid, takes = np.linspace(-3, 3, 301), np.linspace(-2, 2, 161)
    step = normal_weights(grid, 0.6 * grid[:, None] - 0.7 * takes, np.hypot(0.15, event_sd))
    weights, found = (grid == grid[150]) * 1.0, []
    for year in range(len(YEARS) + 1):
        joint = weights[:, None] * stats.norm.pdf(takes, 0, 0.4)
        if year < len(YEARS):
            joint *= stats.norm.pdf(np.log(INDEX[year]), grid[:, None], 0.2)
            joint *= stats.norm.pdf(np.log(LANDINGS[year]), grid[:, None] + takes, 0.1)
        weights = np.tensordot(step, joint / joint.sum(), 2)
        found.append(np.interp(SHARES, weights.cumsum() - weights / 2, grid))
    return np.exp(found[-2:])


@pytest.mark.parametrize(("section", "has_event"), [("outputs", False), ("definitions", True)])
def test_the_first_two_years_agree_with_a_filter(section, has_event):
    fitted = stock(section, has_event)
    result = ff.fit(fitted, {"a": (0, 1e-9)}, state_space=True, posterior=12_000, out="fit.nc")
    forecast = ff.simulate(fitted, draws=result, times=[6, 7])
    assert_allclose(forecast.quantile_x, next_two_years(0.2 * has_event), rtol=0.03)
    assert forecast.equals(ff.simulate(fitted, draws="fit.nc", times=[6, 7]))


def test_a_draw_that_an_event_of_the_last_step_has_read_is_kept():
    states = {"x": {"next": "x", "initial": 0, "signed": True}, "echo": {"next": "shock", "initial": 0, "signed": True}}
    events = {"year": {"every": 1, "set": {"x": "shock"}}}
    fitted = model({"a": 0}, states, {"y": seen([1, 2], [0.3, 1.5], "x + a", sd=0.1)}, definitions={"shock": "normal()"}, events=events)  # fmt: skip
    result = ff.fit(fitted, {"a": (0, 1e-9)}, state_space=True, posterior=4000)
    forecast = ff.simulate(fitted, draws=result, times=[3, 4])
    assert_allclose([forecast.mean_echo, forecast.sd_echo], [[1.5 / 1.01, 0], [0.1 / 1.01**0.5, 1]], atol=0.04)


def test_only_the_elements_that_were_observed_are_kept_and_a_rule_acts_on_the_others():
    parameters = {"a": 0, "effort": 1}
    outputs = {"F[i]": "effort*exp(0.5*normal())"}
    states = {"total[i]": {"next": "total[i] + F[i]", "initial": 0}}
    fitted = model(parameters, states, {"y": seen([0], [3], "F[1] + a", "lognormal", 0.01)}, outputs=outputs, indices={"i": 2})  # fmt: skip
    result = ff.fit(fitted, {"a": (0, 1e-9)}, state_space=True, posterior=4000)
    medians = ff.simulate(fitted, {"effort": 10}, draws=result, times=[0, 1]).quantile_F.sel(quantile=0.5)
    assert_allclose(medians, [[3, 10], [10, 10]], rtol=0.04)


def test_a_released_fit_gives_its_labels_and_its_last_outputs_and_says_what_it_lacks():
    old = ff.load(DATA / "version6_ages.nc")
    assert old.age.values.tolist() == [1, 2] and old.last_N.dims == ("draw", "age")
    with pytest.warns(ff.FastfishWarning, match="have told F at 6, but this fit has not saved it"):
        forecast = ff.simulate(DATA / "version6_ages.toml", draws=DATA / "version6_ages.nc", times=[7])
    assert forecast.mean_N.sel(age=1).item() == pytest.approx(old.last_recruits.mean().item())


def test_a_limit_that_the_past_has_crossed_is_warned_of():
    def says(limit):
        fitted = stock("outputs", False, limits={"low": limit})
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ff.sweep(fitted, draws=result)
        return [str(warning.message) for warning in caught if "already holds" in str(warning.message)]

    result = ff.fit(stock("outputs", False), {"a": (0, 1e-9)}, state_space=True, posterior=400)
    (message,) = says("x < 5")
    assert "by 5, when the data end, in 100 % of the runs" in message and '"t > 6 and ..."' in message
    assert not says("t > 6 and x < 5")


def test_residuals_in_the_tail_of_a_precise_index():
    random = np.random.default_rng(3)
    shocks = np.append(random.normal(size=10), [-3.2, 0.3, 3.6, 0.0, -5.0])
    logs = [0.0]
    for shock in shocks:
        logs.append(np.log(np.exp(logs[-1]) * (1.4 - 0.4 * np.exp(logs[-1]))) + 0.2 * shock)
    values = np.exp(logs[1:] + 0.01 * random.normal(size=len(shocks)))
    states = {"B": {"next": "B*(1.4 - 0.4*B)*exp(0.2*normal())", "initial": 1}}
    schaefer = model({"q": 1}, states, {"y": seen(np.arange(1.0, 16), values, "q*B", "lognormal", 0.01)})
    got = ff.fit(schaefer, {"q": pinned(1)}, state_space=True).dataset.residual
    grid = np.linspace(-1.8, 1.2, 1501)
    step = normal_weights(grid, grid + np.log(1.4 - 0.4 * np.exp(grid)), 0.2)
    shares = on_a_grid(grid, normal_weights(grid, 0, 0.2), lambda _: step, stats.norm(grid, 0.01), np.log(values))[1]
    assert_allclose(got, stats.norm.ppf(shares[:, 0]), atol=0.02)


def test_residuals_of_a_gompertz_flow():
    """Its logarithm is an Ornstein-Uhlenbeck process, so Kalman's filter is exact."""
    random = np.random.default_rng(1)
    times = np.cumsum(random.uniform(0.5, 1.5, 14))
    logs = random.normal(0, 0.35, len(times))
    states = {"x": {"rate": "x*(0.045 - 0.5*log(x))", "noise": "0.3*x", "initial": 1}}
    gompertz = model({"q": 1}, states, {"y": seen(times, np.exp(logs), "q*x", "lognormal", 0.03)})
    result = ff.fit(gompertz, {"q": pinned(1)}, state_space=True)
    decays = np.exp(-0.5 * np.diff(times, prepend=0))
    want = kalman(0, 0, [((a, 0, 0.09 * (1 - a**2)), [(y, 1, 0.03)]) for a, y in zip(decays, logs)])[1]
    assert_allclose(result.dataset.residual, want, atol=0.02)
    residuals = result.dataset.residual.values - result.dataset.residual.values.mean()
    correlations = np.correlate(residuals, residuals, "full")[14:17] / (residuals @ residuals)
    ljung_box = 14 * 16 * (correlations**2 / (14 - np.arange(1, 4))).sum()
    assert result["residual_tests"]["y"]["autocorrelation"] == pytest.approx(stats.chi2.sf(ljung_box, 3 - 1))


def test_a_peel_cuts_a_total_by_its_end():
    data = {"y": seen(YEARS, INDEX, sd=1), "total": {**seen([0, 2, 4], [2, 2, 2], sd=1), "over": 2}}
    saved = ff.fit(model({"a": 1}, {"x": {"rate": "0*x", "initial": "a"}}, data), {"a": "0.1:9"}, retro=3).dataset
    assert saved.peel_end_time.values.tolist() == [5, 4, 3]
    assert saved.hindcast_time.sel(series="total").values.tolist() == [4, 4, 2]


def test_a_yearly_series_that_is_read_between_steps_is_warned_of():
    def warnings_of(**series):
        M = {"M": {"times": YEARS, "values": INDEX, **series}}
        data = {"y": seen(YEARS[:-1] + 0.8, LANDINGS[:-1], "x - M*mod(t, 1)", sd=1)}
        midyear = model({"a": 1}, {"x": {"next": "a - M", "initial": 2, "signed": True}}, data, series=M, t_end=5)
        return [warning for warning in ff.fit(midyear, {"a": "0:9"})["warnings"] if "series 'M'" in warning]

    with pytest.warns(ff.FastfishWarning):
        assert 'between = "hold"' in warnings_of()[0]
    assert not warnings_of(between="hold")


def test_few_observations_with_an_estimated_error_are_warned_of():
    level = model({"a": 1, "s": 1}, {"x": {"next": "x", "initial": "a"}}, {"y": seen(YEARS[:4], INDEX[:4])})
    coverage = 1 - 2 * stats.t.sf((3 * np.expm1(stats.chi2.ppf(0.95, 1) / 4)) ** 0.5, 3)
    with pytest.warns(ff.FastfishWarning, match=f"cover only about {100 * coverage:.0f} %"):
        ff.fit(level, {"a": "0.1:9", "s": "0.01:9"})


def test_a_fit_says_whether_it_draws_a_profile_or_a_path():
    result = ff.fit(stock("outputs", False), {"a": "-1:1"}, state_space=True, of="x")
    with pytest.warns(ff.FastfishWarning, match="has the profile of the last x.*plot path_x"):
        assert "profile" in ff.plot(result, "x").get_suptitle()
    assert ff.plot(result, "path_x").get_suptitle().endswith("path of x")


def test_a_fit_is_shown_before_its_file_fails_and_holds_its_file_meanwhile(cli, monkeypatch):
    from fastfish._files import netcdf

    Path("m.toml").write_text(stock("outputs", False).text)

    def full_disk(*arguments):
        with pytest.raises(ff.InputError, match="is writing .*f.nc, or a fit is"):
            ff.fit("m.toml", {"a": "-1:1"}, out="f.nc")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(netcdf, "write_chunks", full_disk)
    code, printed, error = cli("fit m.toml a=-1:1 -o f.nc")
    assert code == 1 and "estimate" in printed and "f.nc: No space left on device" in error
    assert [path.name for path in Path().iterdir()] == ["m.toml"]
