import csv
from pathlib import Path

import pytest
import xarray as xr

import fastfish as ff
from helpers import model

pytestmark = pytest.mark.filterwarnings("ignore:.*Windows-1252")

SUM = model({"total": ("tax + effort", 0)}, tax=0, effort=0, k=1, K=2, qa=1, Qa=2, t_end=1)


def read(content, encoding="utf-8"):
    Path("points.csv").write_bytes(content.encode(encoding))
    return ff.sweep(SUM, points="points.csv")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(
    "content",
    [
        "tax,effort\n0.25,1\n-0.5,2e3",
        "tax,effort\r\n0.25,1\r\n\r\n,\r\n−0.5,2000\r\n\r\n",
        "tax;effort\r0,25;1\r-0,5;2000\r",
        "tax;effort\n0.25;1\n-0.5;2000\n",
        "sep=;\ntax;effort;;\n0,25;1;;\n-0,5;2E+03;;\n;;;\n",
        "tax\teffort\n0,25\t1\n-0,5\t2000\n",
        'tax,effort\n"0,25",1\n"-0,5",2000\n',
        "Scenarios for tax, 2026\n\n Tax , EFFORT \n 0.25 , 1\n-0.5, 2000\n",
        "tax,\ntax,effort\n0.25,1\n-0.5,2000\n",
        ",tax,effort\n0,0.25,1\n1,-0.5,2000\n",
        '"","tax","effort"\n"1",0.25,1\n"2",-0.5,2000\n',
        '"tax" "effort"\n"1" 0.25 1\n"2" -0.5 2000\n',
        "# drawn by Stan, tax = 1\ntax,effort\n# adaptation\n0.25,1\n-0.5,2000\n# done\n",
    ],
)
def test_tables_as_people_save_them(content, encoding):
    result = read(content, encoding)
    assert result.equals(ff.sweep(SUM, points={"tax": [0.25, -0.5], "effort": [1, 2000]}))
    assert result.total.values == pytest.approx([1.25, 1999.5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("tax,effort\n1,2\n\n3,\n", r"line 4, column 2 \(effort\): the cell is empty"),
        ("tax,effort\n1,2\n3\n", "line 3, column 2.*empty"),
        ('tax\n1\n""\n2\n', "line 3, column 1.*empty"),
        ("tax,effort\n1,NA\n", "line 2, column 2.*'NA'"),
        ("tax,effort\n20%,1\n", "line 2, column 1.*'20%'"),
        ("tax,effort\n1e999,1\n", "line 2, column 1.*finite"),
        ("tax,effort\n0,25,1\n", "line 2, column 3.*decimal commas"),
        ('tax,effort\n"1,234",1\n', "line 2, column 1.*ambiguous"),
        ("tax;effort\n1;2.500\n", "line 2, column 2.*ambiguous"),
        ("tax;effort\n0,5;1.000\n", "line 2, column 2.*mix"),
        ("QA,tax\n1,2\n", "line 1, column 1.*qa or Qa"),
        ("tax,Tax\n1,2\n", "line 1, column 2.*second time"),
        ("txa,efort\n1,2\n", "Did you mean 'tax'"),
        ('tax,name\n1,"open\n2,b\n', "never closed"),
        ("tax,effort\n", "no rows"),
        ("\n", "is empty"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_place(content, message):
    with pytest.raises(ff.InputError, match=message):
        read(content)


def test_a_single_column_with_decimal_commas_and_names_that_differ_in_case():
    assert read("tax\n0,5\n2\n").tax.values.tolist() == [0.5, 2]
    assert read("k,K\n3,4\n").K.values.tolist() == [4]


def test_labels_are_kept_and_stay_text():
    Path("p.csv").write_bytes('name;efort;tax;id;status\n=1+1;3,5;0,1;007;a\n"Côte; x";4;-0,2;008;b\n'.encode("cp1252"))
    with pytest.warns(ff.FastfishWarning) as caught:
        ff.sweep(SUM, {"k": [1, 2]}, points="p.csv", out="p.nc")
        ff.simulate(SUM, points="p.csv", times=[1], out="out.csv")
    assert any("'efort'" in str(w.message) and "Did you mean 'effort'" in str(w.message) for w in caught)
    result = xr.load_dataset("p.nc")
    assert result.total.dims == ("point", "k")
    labels = [result[name].values.tolist() for name in ("name", "efort", "id", "status_label")]
    assert labels == [["=1+1", "Côte; x"], [3.5, 4], ["007", "008"], ["a", "b"]]
    with open("out.csv", encoding="utf-8") as file:
        assert [(row["name"], row["tax"]) for row in csv.DictReader(file)] == [("'=1+1", "0.1"), ("Côte; x", "-0.2")]


def test_a_row_of_totals_is_pointed_out():
    with pytest.warns(ff.FastfishWarning, match="line 5.*total"):
        read("tax,effort\n0.1,1\n0.2,1\n0.4,2\n0.7,4\n")


def test_a_table_of_many_blocks():
    result = read("tax,effort\n" + "".join(f"{k},0.5\n" for k in range(50_000)))
    assert (abs(result.total - result.point - 0.5) < 1e-9).all()


@pytest.mark.parametrize("last", ["Total,3,7", "TOTAL,3,", "Sum:,3.0001,7"])
def test_a_total_row_is_left_out(last):
    with pytest.warns(ff.FastfishWarning) as caught:
        assert read(f"site,tax,effort\na,1,3\nb,2,4\n{last}\n").sizes["point"] == 2
    assert any("line 4" in str(warning.message) and "left out" in str(warning.message) for warning in caught)


def test_a_row_that_is_only_called_total_is_run_with_a_warning():
    with pytest.warns(ff.FastfishWarning) as caught:
        assert read("site,tax\na,1\nb,2\nTotal,9\n").sizes["point"] == 3
    assert any("run as a point" in str(warning.message) for warning in caught)
