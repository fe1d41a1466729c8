"""Writes the parts of the docs that follow from the code: `python docs/tables.py`."""

import inspect
import re
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import fastfish as ff
from fastfish._cli.arguments import COMMANDS, arguments_of, flag_of
from fastfish._model.functions import FUNCTIONS
from fastfish._options.table import OPTIONS


def table(heading: str, rows: Iterable[Iterable[str]]) -> str:
    lines = [heading, "---|" * heading.count("|") + "---", *(" | ".join(row) for row in rows)]
    return "".join(f"| {line} |\n" for line in lines)


def functions() -> str:
    rows = []
    for function in FUNCTIONS:
        arguments = "x" if function.arity == 1 else ", ".join("abcdef"[: function.arity])
        if function.takes_more:
            arguments += ", ..."
        rows.append(
            (", ".join(f"`{name}({arguments})`" for name in (function.name, *function.spellings)), function.help)
        )
    return table("function | meaning", rows)


def options() -> str:
    rows = []
    for name, option in OPTIONS.items():
        if commands := [command for command in COMMANDS if flag_of(name) in arguments_of(command)]:
            rows.append((f"`{flag_of(name)} {option.metavar}".rstrip() + "`", option.help, ", ".join(commands)))
    return table("option | meaning | commands", rows)


def _described(name: str, item: Any) -> str:
    """Options that the docstring takes from the table are only named."""
    summary, *parts = re.split(r"\n(\w+)\n-+\n", inspect.getdoc(item) or "")
    sections, lines = dict(zip(parts[::2], parts[1::2])), [f"## {name}", summary.strip()]
    entries = re.findall(
        r"^(\S.*?) : (.*)\n?((?: .*\n?)*)", sections.get("Parameters", sections.get("Attributes", "")), re.M
    )
    rows = [(key, kind, " ".join(about.split())) for key, kind, about in entries]
    usual = [key for key, _, about in rows if key in OPTIONS and about[1:-1] == OPTIONS[key].help[1:] and key != "ax"]
    if particular := [(f"`{key}`", kind, about) for key, kind, about in rows if key not in usual]:
        lines.append(table("name | type | meaning", particular).strip())
    if usual:
        lines.append(textwrap.fill(f"[Options](commands.md#options): {', '.join(f'`{key}`' for key in usual)}.", 120))
    kind, _, about = sections.get("Returns", "None").partition("\n")
    if kind != "None":
        lines.append(textwrap.fill(f"**Returns** {kind}. {' '.join(about.split())}".strip(), 120))
    return "\n\n".join([*lines, f"```pycon\n{sections['Examples'].strip()}\n```\n"])


def reference() -> str:
    items = {name: getattr(ff, name) for name in sorted(ff.__all__, key=lambda name: name[0].isupper())}
    items |= {"Model.load": ff.Model.load, "Model.from_dict": ff.Model.from_dict}
    head = "# Python reference\n\nFrom the docstrings; `ff` is `fastfish`. See also [Python](python.md).\n"
    return "\n".join([head, *(_described(name, item) for name, item in items.items())])


def refreshed(page: str) -> str:
    if page.startswith("# Python reference"):
        return reference()
    tables = {"functions": functions, "options": options}
    return re.sub(r"(<!-- table of (\w+) -->\n\n)(\|.*\n)*", lambda mark: mark[1] + tables[mark[2]](), page)


if __name__ == "__main__":
    for path in Path(__file__).parent.glob("*.md"):
        path.write_text(refreshed(path.read_text(encoding="utf-8")), encoding="utf-8")
