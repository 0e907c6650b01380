"""Fills in the tables of reproduction.md, and draws its figures, from the runs in results/."""

import re

import reproduction_figures
import reproduction_tables
from reproduction_runs import DOCS

PAGE = DOCS / "reproduction.md"


def page() -> str:
    """The page, with each table between its markers made afresh."""
    return re.sub(
        r"<!-- (\w+) -->\n.*?<!-- end -->",
        lambda found: f"<!-- {found[1]} -->\n{reproduction_tables.ALL[found[1]]()}\n<!-- end -->",
        PAGE.read_text("utf-8"),
        flags=re.S,
    )


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
    for name, draw in reproduction_figures.ALL.items():
        draw().savefig(DOCS / "figures" / f"{name}.png", dpi=110)
