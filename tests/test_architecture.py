"""The rules of docs/architecture.md."""

import ast
import graphlib
import importlib
import importlib.util
import re

import pytest

from helpers import ROOT

PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
INTERFACES = [
    "fastfish_kernels",
    *(f"fastfish_kernels.{name}" for name in ("compiler", "integrate", "longrun", "graphs", "latent", "control")),
]
FILES = {
    ".".join(path.relative_to(base).with_suffix("").parts).removesuffix(".__init__"): path
    for base, package in ((ROOT, "fastfish"), (ROOT / "kernels", "fastfish_kernels"))
    for path in (base / package).rglob("*.py")
}


def imports_of(module):
    package = module if FILES[module].name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                is_module = f"{source}.{alias.name}" in FILES and (node.level or source not in INTERFACES)
                yield (f"{source}.{alias.name}", None) if is_module else (source, alias.name)


IMPORTS = {module: set(imports_of(module)) for module in FILES}


def imported_within(folder):
    return {source for module in FILES if f"{module}.".startswith(f"{folder}.") for source, _ in IMPORTS[module]}


def listed_under(heading):
    """The names in the first column of the table that starts so."""
    rows = PAGE[PAGE.index(f"| {heading} |") :].split("\n\n")[0].splitlines()[2:]
    return [name for row in rows for name in re.findall(r"`(\w+)", row.split("|")[1])]


@pytest.mark.parametrize(
    "package", ["fastfish", "fastfish_kernels", "fastfish_kernels.compiler", "fastfish_kernels.longrun"]
)
def test_each_part_imports_only_those_above_it(package):
    layers = listed_under(f"`{package.replace('.', '/')}/`")
    assert {*layers} >= {
        module[len(package) + 1 :].split(".")[0] for module in FILES if module.startswith(f"{package}.")
    } - {"__main__"}
    for k, layer in enumerate(layers):
        later = tuple(f"{package}.{name}." for name in layers[k + 1 :])
        assert [source for source in imported_within(f"{package}.{layer}") if f"{source}.".startswith(later)] == []


def test_there_is_no_import_cycle():
    graphlib.TopologicalSorter({module: {source for source, _ in found} for module, found in IMPORTS.items()}).prepare()


def test_the_kernels_know_nothing_of_the_rest():
    assert not {source.split(".")[0] for source in imported_within("fastfish_kernels")} & {
        "fastfish",
        "xarray",
        "dask",
        "sympy",
    }


def test_the_kernels_are_imported_only_through_their_interfaces():
    used = {pair for module in FILES if module.split(".")[0] == "fastfish" for pair in IMPORTS[module]}
    for source, name in (pair for pair in used if pair[0].startswith("fastfish_kernels")):
        assert source in INTERFACES and (name is None or hasattr(importlib.import_module(source), name))


def test_each_class_has_a_name_of_its_own():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in FILES.values())
    names = [node.name.lstrip("_") for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name in set(names) if names.count(name) > 1] == []


def test_only_the_listed_modules_know_an_executor():
    executors = ("fastfish._engine.written_out.", "fastfish._engine.graph.")
    knowing = {
        module
        for module, found in IMPORTS.items()
        if not f"{module}.".startswith(executors) and any(f"{source}.".startswith(executors) for source, _ in found)
    }
    named = re.findall(r"`([\w/]+)`", re.search(r"^Only `_engine/choice`.*?\n\n", PAGE, re.M | re.S)[0])
    listed = tuple(f"fastfish.{name.replace('/', '.')}." for name in named)
    assert [module for module in knowing if not f"{module}.".startswith(listed)] == []
