"""The guide's recipes, so that what is tried is what is printed."""

import re

from .host import CHECKOUT, Fault


def recipe(page: str, words: str) -> str:
    """The page's first block of code that has these words."""
    text = (CHECKOUT / "docs" / "guide" / page).read_text()
    for block in re.findall(r"^```\w+\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if words in block:
            return str(block).strip()
    raise Fault(f"{page} has no recipe with '{words}'")
