"""A refined map has the labels of the whole grid, from a share of its runs."""

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import fastfish as ff
from fastfish._cli.main import main
from fastfish._engine import checks, execute
from fastfish._engine.borders import labels_by_refining

PRAWN = {"E": "0:5:130", "sigma": "0:4:97"}
LABELS = {"keep": ["regime", "stability"]}


def fished(**more):
    """It persists where E < r."""
    states = {"x": {"rate": "r*x*(1 - x) - E*x", "initial": 0.5, **more}}
    return ff.Model.from_dict({"t_end": 20, "parameters": {"r": 1, "E": 0}, "states": states})


@pytest.mark.parametrize("shape", [(203,), (130, 77), (41, 66, 35)])
def test_curved_borders_are_found_exactly(shape):
    places = np.indices(shape) / np.reshape(shape, (-1, *[1] * len(shape)))
    want = (np.sum((places - 0.4) ** 2, axis=0) < 0.1) + 2 * (places[0] > 0.8 + 0.1 * np.sin(9 * places[-1]))
    runs = np.zeros(shape, int)

    def labels_at(indices):
        runs[indices] += 1
        return want[indices]

    assert np.array_equal(labels_by_refining(shape, [8, 4, 4][: len(shape)], labels_at), want)
    assert runs.max() == 1
    assert runs.mean() < 0.35


def test_a_band_one_point_wide_is_followed_from_where_it_meets_a_region_in_few_rounds():
    i, j = np.indices((400, 400))
    want, rounds = ((i < 30) | (j == i + 3)).astype(int), []
    assert np.array_equal(labels_by_refining(want.shape, [8, 8], lambda at: rounds.append(1) or want[at]), want)
    assert len(rounds) < 100


def test_the_border_is_that_of_the_closed_form_and_numbers_are_only_where_runs_were():
    got = ff.sweep(fished(), {"r": "0.5:2:100", "E": "0.003:3.003:150"}, keep=["regime", "x_eq"], refine=True)
    assert (got.regime == (got.r > got.E)).all()
    assert 0.02 < got.computed.mean() < 0.1
    xr.testing.assert_allclose(got.x_eq, (1 - got.E / got.r).clip(0).T.where(got.computed), atol=1e-9)
    assert got.attrs["first_spacing"].tolist() == [8, 8]


def test_a_file_a_cluster_and_any_chunks_give_the_result_in_memory():
    options = {"keep": ["regime", "stability", "x1"], "times": [1, 70], "refine": True}
    got = ff.sweep("prawn", PRAWN, **options)
    whole = ff.sweep("prawn", PRAWN, **{**options, "refine": False})
    xr.testing.assert_equal(got[["regime", "stability", "status"]], whole[["regime", "stability", "status"]])
    xr.testing.assert_equal(got.x1, whole.x1.where(got.computed))
    xr.testing.assert_identical(got, ff.sweep("prawn", PRAWN, **options, out="a.nc", workers=1, chunk_size=333))
    with Client(processes=False, dashboard_address=None):
        xr.testing.assert_equal(got, ff.sweep("prawn", PRAWN, **options, out="b.nc", lazy=True).compute())


def test_an_interrupted_sweep_goes_on_without_running_a_point_twice(monkeypatch):
    def interrupt(self, done, total):
        if done > 400:
            raise KeyboardInterrupt

    want, runs = ff.sweep("prawn", PRAWN, **LABELS, refine=True), []
    monkeypatch.setattr(execute.Progress, "update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        ff.sweep("prawn", PRAWN, **LABELS, refine=True, out="map.nc", workers=1)
    monkeypatch.setattr(execute.Progress, "update", lambda self, done, total: runs.append(done))
    xr.testing.assert_identical(ff.sweep("prawn", PRAWN, **LABELS, refine=True, out="map.nc"), want)
    assert runs[-1] < want.computed.sum() - 400


def test_rows_of_a_table_and_the_values_of_a_short_axis_are_all_run():
    values = {"E": "0.003:3.003:150", "x_initial": "0.1:1:16"}
    got = ff.sweep(fished(), values, points={"r": [2, 0.5, 1]}, keep="regime", refine=True)
    assert got.attrs["first_spacing"].tolist() == [1, 8, 1]
    assert (got.regime == (got.r > got.E)).all()


def test_a_yearly_model_with_indices_is_refined():
    states = {"N[bay]": {"next": "N[bay]*exp(r - F - N[bay])", "initial": 1}}
    stock = ff.Model.from_dict(
        {"time_step": 1, "t_end": 30, "indices": {"bay": 2}, "parameters": {"r": 1, "F": 0}, "states": states}
    )
    got = ff.sweep(stock, {"r": "0.1:1.9:70", "F": "0.005:2.005:70"}, keep=["regime", "N_eq"], refine=True)
    assert (got.regime == (got.r > got.F)).all()
    want = (got.r - got.F).clip(0).where(got.computed).broadcast_like(got.N_eq)
    xr.testing.assert_allclose(got.N_eq, want, atol=1e-8)


def test_a_random_model_meets_the_same_years_as_in_the_whole_sweep():
    given = {"values": {"E": "0.003:2.003:70"}, "keep": ["regime", "quantile_x"], "replicates": 32, "dt": 0.1}
    got, whole = (ff.sweep(fished(noise="0.1*x"), **given, refine=refine) for refine in (True, False))
    xr.testing.assert_equal(got.regime, whole.regime)
    xr.testing.assert_equal(got.quantile_x, whole.quantile_x.where(got.computed))


def test_the_summary_has_the_shares_of_the_whole_map(capsys):
    words = ["sweep", "prawn", "E=0:5:130", "sigma=0:4:97", "--keep", "regime,stability", "--overwrite", "-o", "a.nc"]
    main(words)
    whole = capsys.readouterr().out.splitlines()
    main([*words, "--refine", "--plot", "map.png"])
    heading, *shares, last = capsys.readouterr().out.splitlines()
    assert "12,610 points" in heading and "0 failed" in heading
    assert shares == whole[1 : 1 + len(shares)] and shares[-1].startswith("stability")
    assert f"{100 * float(ff.load('a.nc').computed.mean()):.1f} % of the points were run" in last
    assert "smaller than the first spacing can be missed: 8 values of E, 8 values of sigma" in last


def test_choosing_or_drawing_a_number_of_a_refined_map_warns():
    result = ff.sweep("prawn", PRAWN, keep=["regime", "catch_eq"], refine=True)
    for use in (ff.best, ff.plot):
        with pytest.warns(ff.FastfishWarning, match="numbers only at the points that were run"):
            use(result, "catch_eq")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"values": PRAWN}, "name one in keep"),
        ({"values": PRAWN, "keep": "x1"}, "name one in keep"),
        ({"points": {"E": [1, 2]}, **LABELS}, "needs a grid"),
        ({"values": PRAWN, **LABELS, "lazy": True}, "cannot be lazy"),
        ({"model": fished(noise="0.1*x"), "values": {"E": "0:1:50"}, **LABELS, "each_replicate": True}, "one label"),
    ],
)
def test_what_cannot_be_refined_is_refused(given, message):
    with pytest.raises(ff.InputError, match=message):
        ff.sweep(**{"model": "prawn", **given}, refine=True)


def test_a_map_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(checks, "free_memory", lambda needed: 100_000)
    with pytest.raises(ff.InputError, match="refining 12,610 points can need"):
        ff.sweep("prawn", PRAWN, **LABELS, refine=True, out="map.nc")
