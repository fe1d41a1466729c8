import time
from pathlib import Path

import numpy as np
import pytest

import fastfish as ff
from fastfish._model.functions import BY_SPELLING
from helpers import ROOT, model

SCHAEFER = (ROOT / "examples" / "schaefer.toml").read_text()


def value_of(formula, **parameters):
    return float(ff.simulate(model({"total": ("1", 0)}, outputs={"out": formula}, **parameters), times=[1]).out[0])


@pytest.mark.parametrize(
    ("formula", "want"),
    [
        ("2*a^2", 18), ("-a^2", -9), ("2^a^2", 512), ("a**-1*6", 2), ("12/a/2", 2), ("1 - a - 1", -3),
        ("2 × a − a · a ÷ 9", 5), ("a² + a⁻¹*3", 10), ("min(5, a, 4) + max(a, 1e1)", 13), ("mod(-a, 2)", 1),
        ("where(1 < a <= 3, 7, 8)", 7), ("where(a != 3, 7, 8)", 8), ("where(a >= t, pi, 0)", np.pi),
        ("exp(a - 700)*exp(600)", np.exp(-97)), ("exp(a - 800)*exp(700)", 0), ("sqrt(-a)^2", np.nan),
        ("ln(a) + log10(a) + log2(a)", np.log(3) + np.log10(3) + np.log2(3)), ("tan(a) + cot(a)", np.tan(3) + 1 / np.tan(3)),
        ("floor(-a/2) + 10*ceil(a/2)", 18), ("sign(-a) + 10*sign(a - 3) + 100*sign(a)", 99),
        ("where(a > 1 and a < 2, 7, 8)", 8), ("where(a < 1 or not a < 2, 7, 8)", 7), ("where(not (a > 1 or a > 9) and a > 0, 7, 8)", 8),
    ],
)  # fmt: skip
def test_formulas_mean_what_they_say(formula, want):
    assert value_of(formula, a=3) == pytest.approx(want, rel=1e-13, abs=0, nan_ok=True)


@pytest.mark.parametrize("name", BY_SPELLING)
def test_each_function_and_its_derivative_against_numpy(name):
    written = {"ln": np.log, "cot": lambda x: 1 / np.tan(x), "min": np.minimum, "max": np.maximum}
    function, arguments = written.get(name) or getattr(np, name), ["a", "0.7"][: BY_SPELLING[name].arity]
    source = model(
        {"total": ("1", 0)},
        outputs={"out": f"{name}({', '.join(arguments)})", "known": "b"},
        a=1,
        b=f"{name}({', '.join(arguments)})",
    )
    a, rest = np.array([1e-9, 0.3, 1.6]), list(map(float, arguments[1:]))
    result = ff.simulate(source, {"a": a}, times=[0], sensitivity="a").squeeze()
    np.testing.assert_allclose([result.out, result.known], [function(a, *rest)] * 2, rtol=1e-14)
    slope = (function(a * (1 + 1e-6), *rest) - function(a * (1 - 1e-6), *rest)) / (2e-6 * a)
    np.testing.assert_allclose(result.d_out_d_a[1:], slope[1:], rtol=1e-7, atol=1e-8)


def test_any_identifier_is_a_name():
    names = [
        "E",
        "I",
        "N",
        "S",
        "beta",
        "gamma",
        "lambda",
        "β",
        "k",
        "K",
        "exp",
        "pi",
        "x0",
        "p0",
        "import",
        "x₁",
        "floor",
        "not",
    ]
    assert value_of(" + ".join(names), **{name: 2.0**k for k, name in enumerate(names)}) == 2 ** len(names) - 1


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("rr*x", "Did you mean 'r'"), ("r*(x", r"'\)' at the end"), ("2x", "expected an operator"), ("", "empty"),
        ("sine(x)", "Did you mean 'sin'"), ("r(1 - x)", r"r\*\(...\)"), ("x < 1", "where"), ("where(x, 1, 2)", "comparison"),
        ("exp(x, 1)", "takes 1"), ("1/0 + x", "not finite"), ("x.real", "found '.'"), ("[x]", r"found '\['"),
        ("__import__('os').system('touch hacked')", "unknown function"), ("0,5*x", "found ','"),
        ("x(2*t)", "An earlier value is written"), ("where(x > 1 & r > 1, 1, 2)", "and, or and not"), ("round(x)", "Choose from"),
    ],
)  # fmt: skip
def test_a_bad_formula_is_explained(formula, message):
    with pytest.raises(ff.InputError, match=f"state 'x'.*{message}"):
        model({"x": (formula, 1)}, r=1)
    assert not Path("hacked").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("r = 0.8", 'r = "2*q2"\nq2 = "r"', "circular definition: (r -> q2 -> r|q2 -> r -> q2)"),
        ('"(p - tax)*q*x - c"', '"margin + 1"', "circular definition: margin -> margin"),
        ("[outputs]", "[output]", "Did you mean 'outputs'"),
        ("initial = 1000", "intial = 1000", "Did you mean 'initial'"),
        ("r = 0.8", 'r = "x"', "can only use parameters"),
        ("r = 0.8", "r = nan", "finite"),
        ("r = 0.8", "r = true", "finite"),
        ("r = 0.8", "r = 0,8", "not valid TOML.*line 6"),
        ("r = 0.8", "r = 0.8\nx = 1", "defined twice"),
        ("r = 0.8", "r = 0.8\nt = 1", "t is time"),
        ("r = 0.8", "r = 0.8\nx_initial = 1", "start of state"),
        ('stock = "x"', 'stock = "y"', "unknown stock"),
        ("name =", "format_version = 99\nname =", "format_version"),
    ],
)
def test_a_bad_file_is_explained(old, new, message):
    Path("m.toml").write_text(SCHAEFER.replace(old, new))
    with pytest.raises(ff.InputError, match=f"m.toml: .*{message}"):
        ff.Model.load("m.toml")


@pytest.mark.parametrize(
    "definition",
    [
        {"states": {"x": {"rate": "9**9**9*x", "initial": 1}}},
        {"states": {"x": {"rate": "(" * 5000 + "x" + ")" * 5000, "initial": 1}}},
        {"states": {"x": {"rate": "-" * 5000 + "x", "initial": 1}}},
        {"states": {"x": {"rate": "+".join("x" * 100_000), "initial": 1}}},
        {"states": {"x": {"rate": "where(0<x<1,1," * 50 + "x" + ")" * 50, "initial": 1}}},
        {"states": {f"x{i}": {"rate": "1", "initial": 1} for i in range(5001)}},
        {"definitions": {f"d{i}": "x" for i in range(20_001)}, "states": {"x": {"rate": "d0", "initial": 1}}},
        {"indices": {"i": 10**12}, "states": {"x": {"rate": "1", "initial": 1}}},
        {"indices": {"i": 9000}, "states": {"x": {"rate": "sum(j*k*x, j in i, k in i)", "initial": 1}}},
    ],
)  # fmt: skip
def test_limits_refuse_without_doing_the_work(definition):
    start = time.process_time()
    with pytest.raises(ff.InputError, match="limit|not finite|too many"):
        ff.Model.from_dict(definition)
    assert time.process_time() - start < 10  # doing the work would take for ever


def test_a_formula_near_the_limits_runs():
    nested = "x"
    for _ in range(60):
        nested = f"sin({nested})"
    want = 1.0
    for _ in range(60):
        want = np.sin(want)
    assert ff.sweep(model({"x": (f"{nested} - {want}*x", 2)})).x_eq == pytest.approx(1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_files_as_people_save_them(encoding):
    text = SCHAEFER.replace("q*E*x", "q×E·x").replace("mu", "µ").replace('"K/2"', "“K/2”").replace("\n", "\r\n")
    Path("m.toml").write_bytes(text.encode(encoding))
    assert ff.sweep("m.toml", t_end=5).equals(ff.sweep(ROOT / "examples" / "schaefer.toml", t_end=5))


def test_a_printed_built_in_is_a_model_of_ones_own(cli):
    assert [line.split()[0] for line in cli("models")[1].splitlines()] == sorted(ff.models())
    Path("mine.toml").write_text(cli("models prawn")[1])
    assert ff.sweep("mine.toml", {"E": [1, 2]}).identical(ff.sweep("prawn", {"E": [1, 2]}))


def test_bounds():
    bounded = model({"x": ("-x", "a - 1")}, a={"value": 2, "min": 0, "max": 5})
    with pytest.raises(ff.InputError, match="a is 6, above its maximum of 5"):
        ff.sweep(bounded, {"a": [1, 6]})
    with pytest.raises(ff.InputError, match="signed = true"):
        ff.sweep(bounded, {"a": 0})
    with pytest.warns(ff.FastfishWarning, match="1 of 2 points ended as invalid"):
        ff.sweep(bounded, {"a": [0, 2]})
