"""The manual's recipes, so that what is tried is what is printed."""

import re

from .host import CHECKOUT, Fault


def recipe(page: str, words: str) -> str:
    """The page's first block of code that has these words."""
    for block in re.findall(r"^```\w+\n(.*?)^```", (CHECKOUT / "docs" / page).read_text(), re.MULTILINE | re.DOTALL):
        if words in block:
            return str(block).strip()
    raise Fault(f"{page} has no recipe with '{words}'")
