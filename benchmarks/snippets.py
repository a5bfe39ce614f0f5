"""Running the Python blocks of a page of the docs."""

import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]


def run_page(page: Path) -> dict[str, Any]:
    """Run the blocks in order, and return the names that they define."""
    text, names = page.read_text(encoding="utf-8"), {"__name__": "docs"}
    for block in re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        padding = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(padding + block[1], page, "exec"), names)
    return names
