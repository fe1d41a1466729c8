"""Elements whose subscript reads the time."""

import numpy as np
import pytest

import fastfish as ff
from helpers import DATA, toml

F = np.array([0.1, 0.5, 0.2, 0.4])


def stock(step="x*exp(-F[t])", output="x", more="t_end = 2004", labels="{ from = 2000, to = 2003 }"):
    return toml(f"""
    t_start = 2000
    {more}
    indices = {{ year = {labels}, age = 2 }}
    parameters = {{ "F[year]" = {F.tolist()}, "w[year, age]" = "year*age" }}
    states.x = {{ next = "{step}", initial = 1 }}
    outputs.y = "{output}"
    """)


def test_values_and_derivatives():
    result = ff.sweep(stock(), {"F[2001]": [0.5, 1.5]}, sensitivity=["F_2001", "F_2003"], times="2000:2004:5")
    want = np.exp(-np.append(0, F.cumsum()))
    assert result.x.values[:, 0] == pytest.approx(want) and result.x[-1, 1] == pytest.approx(want[-1] / np.e)
    assert result.d_x_d_F_2003.values[:, 0] == pytest.approx([0, 0, 0, 0, -want[-1]])
    assert result.attrs["format_version"] == 9


def test_a_label_lasts_until_the_next():
    quarterly = stock("x*exp(-F[t]/4)", more="t_end = 2004\ntime_step = 0.25")
    in_blocks = stock("x*exp(-F[t]/5)", more="t_end = 2020", labels="[2000, 2005, 2010, 2015]")
    assert [ff.simulate(model).x.values[-1] for model in (quarterly, in_blocks)] == pytest.approx(
        [np.exp(-F.sum())] * 2
    )


def test_a_cohort_reads_its_own_year():
    model = stock(output="where(t < 2002, 0, sum(w[t - age, age], age))")
    assert ff.simulate(model).y.values.tolist() == [0, 0, 6001, 6004, 6007]


@pytest.mark.parametrize(
    ("step", "output", "when"),
    [
        ("x*F[t + 1]", "x", 2003),
        ("x*F[t - 1]", "x", 2000),
        ("x", "F[t]", 2004),
        ("where(F[t + 2] > 0, x, 0)", "x", 2002),
    ],
)
def test_a_missing_year_is_refused_if_a_result_depends_on_it(step, output, when):
    with pytest.raises(ff.InputError, match=f"reads F by year at t = {when}, where it has no element"):
        ff.sweep(stock(step, output), {"x_initial": [1, 2]})


def test_the_future_is_known_only_past_the_last_label():
    step = "x*exp(1 - x - where(t < 2004, F[t], 0.3))"
    assert ff.sweep(stock(step, more="t_end = 2010")).x_eq == pytest.approx(0.7)
    assert np.isnan(ff.sweep(stock(step, more="t_end = 2002")).x_eq)


def test_what_is_refused():
    with pytest.raises(ff.InputError, match="labels that rise in even steps"):
        stock(labels="[2000, 2001, 2003, 2004]")
    with pytest.raises(ff.InputError, match="'x' is neither"):
        stock("F[t + x]")
    with pytest.raises(ff.InputError, match="only a yearly model"):
        ff.Model.from_dict(
            {"indices": {"year": 3}, "parameters": {"F[year]": 1}, "states": {"x": {"rate": "-F[t]", "initial": 1}}}
        )


def test_the_model_of_version_9_gives_its_saved_fit():
    saved = ff.load(DATA / "version9.nc")
    estimates = dict(zip(saved.attrs["estimated"].split(), saved.estimate.values))
    run = ff.simulate(DATA / "version9.toml", estimates, times=saved.time.values, replicates=0)
    assert run.ssb.values == pytest.approx(saved.path_ssb.values)
