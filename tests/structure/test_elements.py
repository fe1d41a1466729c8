"""An element can be named wherever a variable can, and has one name whatever else is kept."""

import csv
from pathlib import Path

import pytest

import fastfish as ff
from helpers import toml

SIZES = """
    t_end = 60
    indices.p = ["eq", "<=30cm", "a, b]"]
    parameters = { r = 0.5, "K[p]" = [1, 2, 3] }
    states."N[p]" = { initial = "K[p]/2", rate = "r*N[p]*(1 - N[p]/K[p])" }
"""


def columns(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))[-1]


def test_a_label_may_hold_any_sign(cli):
    Path("m.toml").write_text(SIZES)
    line = "K['<=30cm']=9,10", "K['a, b]']=7", "--keep", "N['<=30cm'],N_eq['a, b]']", "-o", "m.nc"
    assert cli("sweep m.toml", *line)[0] == 0
    saved = ff.load("m.nc")
    assert list(saved) == ["N__30cm", "status", "N_eq_a_b_"]
    assert [*saved.N__30cm.values, *saved.N_eq_a_b_.values] == pytest.approx([9, 10, 7, 7])
    assert cli("plot m.nc", "N['<=30cm']", "-o", "m.png")[0] == 0
    assert ff.best("m.nc", "N['<=30cm']", where="N['<=30cm']<9.5,N_eq['a, b]']>=0").K__30cm == 9
    with pytest.raises(ff.InputError, match="other elements of N"):
        ff.plot("m.nc", "N[eq]")


@pytest.mark.parametrize("key", ["N[eq]", "N_eq['eq']", "d_N_d_r[eq]", "N__30cm"])
def test_an_element_that_is_kept_is_that_of_its_variable(key):
    options = {"values": {"r": "0.1:0.2:3"}, "t_end": 3, "sensitivity": "r"}
    whole = ff.sweep(toml(SIZES), **options)
    name, label = ("N", "<=30cm") if key == "N__30cm" else (key.partition("[")[0], "eq")
    kept = ff.sweep(toml(SIZES), keep=[key], **options)
    (element,) = set(kept) - {"status"}
    assert kept[element].values.tolist() == whole[name].sel(p=label).values.tolist()
    assert ff.plot(kept, key).axes[0].lines[0].get_ydata().tolist() == kept[element].values.tolist()
    assert ff.best(kept, key).r == ff.best(whole, key).r


def test_an_element_may_be_kept_beside_the_variable_that_has_its_name():
    both = ff.sweep(toml(SIZES), t_end=1, keep="N[eq],N_eq")
    assert both.N_eq.dims == ("p",) and both.N_eq_ == pytest.approx(ff.sweep(toml(SIZES), t_end=1).N[0].item())


def test_an_element_has_an_elasticity_and_sobol_indices():
    result = ff.sweep(toml(SIZES), {"K[eq]": [1, 2]}, sensitivity="K[eq]")
    assert ff.plot(result, "d_N_eq_d_K_eq[eq]", elasticity=True).axes[0].lines[0].get_ydata() == pytest.approx([1, 1])
    for key in ("N['<=30cm']", "N__30cm"):
        indices = ff.sobol(toml(SIZES), {"K['<=30cm']": (1, 2), "K[eq]": (1, 2)}, of=[key], n=64)
        assert indices.N__30cm_total.values == pytest.approx([1, 0], abs=0.05)


@pytest.mark.parametrize(("prefix", "options"), [("", {}), ("mean_", {"replicates": 2})])
def test_a_column_is_one_quantity_whatever_is_kept(prefix, options):
    model = toml("""
        t_end = 1
        indices = { a = [1, 11], b = [1, 11] }
        states = { "N[a, b]" = { initial = "100*a + b", next = "N[a, b]" }, N_1_1 = { initial = 7777, next = "N_1_1" } }
    """)
    want = {f"{prefix}N_1_1": "7777.0", f"{prefix}N_1_1_": "101.0", f"{prefix}N_11_1": "1101.0"}
    for keep, count in ((None, 3), (f"{prefix}N", 2), (f"{prefix}N_1_1", 1), (f"{prefix}N[1, 1]", 1)):
        ff.simulate(model, keep=keep, out="n.csv", overwrite=True, **options)
        found = {name: value for name, value in columns("n.csv").items() if name in want}
        assert len(found) == count and found.items() <= want.items()
