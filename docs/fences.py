"""A hook for MkDocs. The word after a block's language names its file, or says that the tests leave it out."""

import re
from typing import Any


def on_page_markdown(markdown: str, **context: Any) -> str:
    def titled(fence: re.Match[str]) -> str:
        opening, name = fence.groups()
        return opening if name == "untried" else f'{opening} title="{name}"'

    return re.sub(r"^(```\w+) (\S+)$", titled, markdown, flags=re.M)
