"""Draws the pictures of the docs, by running the commands on their pages: `python docs/draw.py [PAGE...]`."""

import contextlib
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from PIL import Image

from fastfish._cli.main import main

DOCS = Path(__file__).resolve().parent
PAGES = ("gallery.md", "tutorial.md", "fitting.md", "ages.md", "delays.md", "assessments.md", "policy.md")


def draw(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    shutil.copytree(DOCS.parent / "examples", ".", dirs_exist_ok=True)
    for language, name, code in re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", text, re.M | re.S):
        if name and name != "untried":
            Path(name).write_text(code, encoding="utf-8")
        for words in map(shlex.split, code.splitlines() if language == "sh" and not name else ()):
            if words[:1] == ["fastfish"] and main(words[1:]):
                sys.exit(f"{page.name}: {shlex.join(words)} failed")
    for name in filter(Path.exists, map(Path, re.findall(r"\]\(images/(.*?)\)", text))):
        # Half the resolution is enough for a screen.
        Image.open(name).convert("RGB").reduce(2).save(DOCS / "images" / name, optimize=True)


if __name__ == "__main__":
    for chosen_page in sys.argv[1:] or PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            draw(DOCS / chosen_page)
