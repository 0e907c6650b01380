"""Finds the genes among a table's columns, and matches them to a genotype's parts by name."""

import logging
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from nichekit.engine.errors import UserError

_log = logging.getLogger("nichekit")
_GENE = re.compile(r"(gene|solution)([_ ]?(?P<number>\d+)|(_\d+)*|/(?P<path>.+))", re.I)
# What pandas calls the column of its index, and what results are called.
_NO_GENE = re.compile(r"|Unnamed: \d+|(fitness|objective|score|descriptor|measure)s?[_ ]?\d*", re.I)


def find(names: Sequence[str], filled: Iterable[int]) -> list[int]:
    """The columns named as genes, in the genes' order, or else all that may be genes."""
    matches = {i: m for i, name in enumerate(names) if (m := _GENE.fullmatch(name.strip()))}
    if not matches:
        return [i for i in filled if not (names and _NO_GENE.fullmatch(names[i].strip()))]
    if any(match["path"] for match in matches.values()):
        return list(matches)
    return sorted(matches, key=lambda i: list(map(int, re.findall(r"\d+", names[i]))))


def warn_of_other_columns(argument: str, names: Sequence[str]) -> None:
    """Warns if a task's first genotypes are a table that seems to hold results too."""
    genes = find(names, range(len(names)))
    if others := [name for place, name in enumerate(names) if place not in genes]:
        message = (
            "Every column of `%s` is taken as a gene, even %.200s. Leave out any that is none."
        )
        _log.warning(message, argument, others)


def are_numbered(names: Sequence[str]) -> bool:
    """Whether these columns say only where each gene goes, as `gene_0` does."""
    return all((match := _GENE.fullmatch(name.strip())) and not match["path"] for name in names)


def split(
    rows: np.ndarray, names: Sequence[str], needed: Mapping[str, Any], argument: str
) -> dict[str, np.ndarray]:
    """Splits a table [n, genes] into the `needed` parts, or returns `{}` if it has another width.

    Columns go by their `names` if those are the genes', and otherwise in `to_frame`'s order.
    """
    genes = _gene_names(needed) if list(needed) != ["genotypes"] else []
    column_genes = [
        match["path"] if (match := _GENE.fullmatch(n.strip())) else n.strip() for n in names
    ]
    has_paths = any("/" in name for name in names)
    if genes and (has_paths or not set(genes).isdisjoint(column_genes)):
        if odd := [gene for gene in genes if column_genes.count(gene) != 1]:
            raise UserError(f"`{argument}` must have exactly one column named gene/{odd[0]}.")
        if spare := sorted(set(map(str, column_genes)) - set(genes)):
            if has_paths:
                raise UserError(f"`{argument}` has a column for {spare[0]}, which is no gene here.")
            message = "The columns %.200s of `%s` are no genes here, and are left out."
            _log.warning(message, spare, argument)
        rows = rows[:, [column_genes.index(gene) for gene in genes]]
    elif len(needed) > 1 and rows.shape[1:] == (len(genes),):
        _log.warning(
            "The columns of `%s` are not named as the genes. They are taken as %.200s.",
            argument,
            genes,
        )
    elif len(needed) > 1 and any(names):
        raise UserError(
            f"`{argument}` has the columns {list(names)!s:.200}. "
            f"Name one for each gene: {genes!s:.200}."
        )
    ends = np.cumsum([math.prod(x.shape[1:]) for x in needed.values()])
    is_one_genotype = [x.shape[1:] for x in needed.values()] == [rows.shape]
    if is_one_genotype or rows.shape[1:] != (ends[-1],):
        return {}
    parts = zip(needed.items(), np.split(rows, ends[:-1], axis=1), strict=True)
    return {name: part.reshape(len(rows), *like.shape[1:]) for (name, like), part in parts}


def _gene_names(needed: Mapping[str, Any]) -> list[str]:
    """What `to_frame` calls each gene, after `gene/`. A part whose names are taken gains a `_`."""
    names: dict[str, None] = {}
    for path, like in needed.items():
        part = path.partition("/")[2]
        suffixes = ["".join(f"_{i}" for i in index) for index in np.ndindex(like.shape[1:])]
        while any(part + suffix in names for suffix in suffixes):
            part += "_"
        names |= dict.fromkeys(part + suffix for suffix in suffixes)
    return list(names)
