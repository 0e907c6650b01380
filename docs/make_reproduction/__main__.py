"""Fills in the manual's tables of results, and draws their figures, from the runs in results/."""

import re
from pathlib import Path

import descriptor_tables
import gradient_table
import learned_table
import noise_tables
import reproduction_figures
import reproduction_tables
from reproduction_runs import DOCS

PAGES = [
    DOCS / f"{name}.md"
    for name in ("reproduction", "methods", "learned", "text", "controllers", "noise")
]
TABLES = reproduction_tables.ALL | descriptor_tables.ALL | {"learned": learned_table.learned}
TABLES |= noise_tables.ALL | {"gradients": gradient_table.gradients}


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
    for name, draw in reproduction_figures.ALL.items():
        draw().savefig(DOCS / "figures" / f"{name}.png", dpi=110)
