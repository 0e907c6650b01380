"""Writes a table of texts as LaTeX."""

from collections.abc import Sequence

_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # at the start of a row, this or a star would be an option of the line break
        "*": "{*}",
        "\n": " ",
        "\r": " ",
        "▲": r"$\uparrow$",
        "▼": r"$\downarrow$",
    }
)


def tabular(rows: Sequence[Sequence[str]], comment: str) -> str:
    """A `tabular` in the style of booktabs, whose first row is its head."""
    head, *body = (" & ".join(cell.translate(_ESCAPES) for cell in row) + r" \\" for row in rows)
    lines = [
        "% " + " ".join(comment.split()),
        r"% It needs \usepackage{booktabs}. If it is too wide, put it in \resizebox.",
        rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}",
        *(r"\toprule", head, r"\midrule", *body, r"\bottomrule"),
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"
