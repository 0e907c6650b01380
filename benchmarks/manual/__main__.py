"""Fills in the manual's tables of results, and draws their figures: python -m benchmarks.manual"""

import re
from pathlib import Path

from benchmarks.manual import (
    descriptor_tables,
    figures,
    gradient_table,
    learned_table,
    noise_tables,
    tables,
)
from benchmarks.manual.rows import DOCS

PAGES = [DOCS / "reproduction.md", DOCS / "results.md"]
TABLES = tables.ALL | {
    "descriptors": descriptor_tables.descriptors,
    "gradients": gradient_table.gradients,
    "learned": learned_table.learned,
    "noise_walker": noise_tables.noise_walker,
    "noise_others": noise_tables.noise_others,
}


def page(path: Path) -> str:
    """The page, with each table between its markers made afresh."""
    return re.sub(
        r"<!-- (\w+) -->\n.*?<!-- end -->",
        lambda found: f"<!-- {found[1]} -->\n{TABLES[found[1]]()}\n<!-- end -->",
        path.read_text("utf-8"),
        flags=re.S,
    )


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(page(path), "utf-8")
    for name, draw in figures.ALL.items():
        draw().savefig(DOCS / "figures" / f"{name}.png", dpi=110)
