"""Writes the tables of the docs that follow from the code: `python docs/tables.py`."""

import re
from collections.abc import Iterable
from pathlib import Path

from fastfish._cli.arguments import COMMANDS, arguments_of, flag_of
from fastfish._model.functions import FUNCTIONS
from fastfish._options.table import OPTIONS


def table(heading: str, rows: Iterable[Iterable[str]]) -> str:
    lines = [heading, "---|" * heading.count("|") + "---", *(" | ".join(row) for row in rows)]
    return "".join(f"| {line} |\n" for line in lines)


def functions() -> str:
    rows = []
    for function in FUNCTIONS:
        arguments = (
            "x" if function.arity == 1 else ", ".join("abcdef"[: function.arity]) + ", ..." * function.takes_more
        )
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


def refreshed(page: str) -> str:
    tables = {"functions": functions, "options": options}
    return re.sub(r"(<!-- table of (\w+) -->\n\n)(\|.*\n)*", lambda mark: mark[1] + tables[mark[2]](), page)


if __name__ == "__main__":
    for path in Path(__file__).parent.glob("*.md"):
        path.write_text(refreshed(path.read_text(encoding="utf-8")), encoding="utf-8")
