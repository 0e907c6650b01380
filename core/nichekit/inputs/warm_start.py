"""Reads genotypes that the user supplies, from arrays, tables, results or files."""

import io
import json
import math
import os
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nichekit.engine.errors import UserError, describe
from nichekit.engine.types import Tree
from nichekit.files import arrays, objects, tables, text
from nichekit.files.objects import Codec, Objects, ObjectTable
from nichekit.inputs import numbers

_PYRIBS = {"solution", "objective", "measures"}
_GENE = re.compile(r"(gene|solution)([_ ]?(?P<number>\d+)|(_\d+)*|/.+)", re.I)
# What pandas calls the column of its index, and what results are called.
_NO_GENE = re.compile(r"|Unnamed: \d+|(fitness|objective|score|descriptor|measure)s?[_ ]?\d*", re.I)


def read_genotypes(initial: Any, table: ObjectTable | None = None) -> dict[str, Any]:
    """Reads a batch, a list of genotypes, a `Result`, a table, a run folder or a file.

    Returns the arrays by their paths, which begin with `genotypes`. If the task's genotypes are
    objects, give their `table`.
    """
    if table is not None:
        return {"genotypes": _read_objects(initial, table.codec)}
    if isinstance(initial, str | os.PathLike):
        path = Path(initial).expanduser()
        return _read_file(path / "population.npz" if path.is_dir() else path)
    if hasattr(initial, "solution_dim"):  # an archive of pyribs
        initial = initial.data("solution")
    elif hasattr(initial, "iloc") and hasattr(initial, "columns"):
        names = list(map(str, initial.columns))
        initial = initial.iloc[:, _gene_columns(names, range(len(names)))].to_numpy()
    elif isinstance(initial, dict) and initial.keys() >= _PYRIBS:
        initial = initial["solution"]
    genotypes = getattr(getattr(initial, "population", initial), "genotypes", initial)
    if isinstance(genotypes, Objects):
        return {"genotypes": genotypes}
    if isinstance(genotypes, list) and genotypes and isinstance(genotypes[0], dict):
        genotypes = jax.tree.map(lambda *parts: np.stack(parts), *genotypes)
    if genotypes is initial and not isinstance(initial, tuple):
        genotypes = numbers.to_arrays("initial", genotypes)
    elif isinstance(genotypes, tuple) and not all(
        hasattr(x, "shape") for x in jax.tree.leaves(genotypes)
    ):
        genotypes = numbers.to_array("initial", genotypes)
    return arrays.flatten({"genotypes": genotypes})


def as_archive(genotypes: dict[str, Any]) -> bytes:
    """The bytes of a NumPy archive of what `read_genotypes` returned."""
    file = io.BytesIO()
    arrays.write_to(file, genotypes)
    return file.getvalue()


def conform_to(genotypes: dict[str, np.ndarray], like: Tree, name: str = "initial") -> Tree:
    """Makes a batch with the structure and types of `like` from what `read_genotypes` returned.

    A single genotype may come without a batch axis. Errors speak of the argument `name`.
    """
    needed, counts = arrays.by_name({"genotypes": like}), set()
    if objects.holds_objects(genotypes) != objects.holds_objects(like):
        has, needs = ("arrays", "objects") if objects.holds_objects(like) else ("objects", "arrays")
        raise UserError(f"`{name}` holds {has}, and the genotypes here are {needs}.")
    if objects.holds_objects(like):
        if not len(genotypes["genotypes"]):
            raise UserError(f"`{name}` holds no genotypes.")
        return genotypes["genotypes"]
    if genotypes.keys() == {"genotypes"}:
        genotypes = _split_gene_columns(genotypes["genotypes"], needed) or genotypes
    if genotypes.keys() != needed.keys():
        raise UserError(
            f"`{name}` has the parts {sorted(genotypes)}, and a genotype here has {sorted(needed)}."
        )

    def fit(part: str) -> np.ndarray:
        values, (shape, dtype) = genotypes[part], (needed[part].shape[1:], needed[part].dtype)
        values = (
            values.view(dtype)
            if values.dtype.kind == "V" and values.dtype.name.startswith("void")
            else values
        )
        values = values[None] if values.shape == shape else values
        if values.shape[1:] != shape or not values.ndim or not len(values):
            wanted = str(("n", *shape)).replace("'", "")
            message = f"`{name}` must have shape {wanted}, not {values.shape} in its {part}."
            if values.ndim == 2:
                message += " In a table, name the genes' columns gene_0, gene_1, ..."
            raise UserError(message)
        counts.add(len(values))
        return numbers.as_genes(name, values, dtype)

    leaves = [fit(part) for part in needed]
    if len(counts) > 1:
        raise UserError(f"The parts of `{name}` differ in length: {sorted(counts)}.")
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def split_into_batches(rows: Tree, size: int) -> list[tuple[Tree, np.ndarray]]:
    """Splits rows into batches of `size`, each with a mask of the rows that are wanted.

    The last batch is filled up with copies, which are not wanted.
    """
    count = len(jax.tree.leaves(rows)[0])
    if count == size:
        return [(rows, np.ones(size, bool))]
    places = np.arange(-(-count // size) * size).reshape(-1, size)
    return [
        (jax.tree.map(lambda x, indices=indices: x[indices % count], rows), indices < count)
        for indices in places
    ]


def _read_objects(initial: Any, codec: Codec) -> Any:
    if isinstance(initial, str | os.PathLike):
        path = Path(initial).expanduser()
        if path.suffix.lower() in (".json", ".jsonl", ".txt"):
            return _read_text_objects(path)
        if path.is_file() and not zipfile.is_zipfile(path):
            raise UserError(
                f"Objects are read from a run folder, or a .json, .jsonl or .txt file, not {path}."
            )
        return arrays.nested(read_genotypes(path))["genotypes"]
    if hasattr(initial, "columns"):
        if "genotype" not in initial.columns:
            raise UserError("A table of objects needs them in a column named `genotype`.")
        initial = initial["genotype"]
    values = getattr(getattr(initial, "population", initial), "genotypes", initial)
    try:
        return values if isinstance(values, Objects) else Objects(values, *codec)
    except UserError as error:
        hint = " If they are from nichekit.load, give that your `decode`." if codec.encode else ""
        raise UserError(f"{error}{hint}") from error


def _read_text_objects(path: Path) -> Objects:
    """Reads a JSON list, or one JSON value or text from each line. They count as encoded."""
    content, kind = text.read_strict(path), path.suffix.lower()
    lines = [line for line in content.split("\n") if line.strip()]
    try:
        values: Any = (
            lines
            if kind == ".txt"
            else list(map(json.loads, lines if kind == ".jsonl" else [content]))
        )
    except ValueError as error:
        raise UserError(f"{path} is not JSON ({error}).") from None
    if kind == ".json" and not isinstance(values := values[0], list):
        raise UserError(f"{path} must hold a list of genotypes.")
    return Objects(values)


def _split_gene_columns(rows: np.ndarray, needed: dict[str, Any]) -> dict[str, np.ndarray]:
    """Splits a table with a column for each gene, in `to_frame`'s order, into the needed parts."""
    ends = np.cumsum([math.prod(x.shape[1:]) for x in needed.values()])
    one = [x.shape[1:] for x in needed.values()] == [rows.shape]
    if one or rows.shape[1:] != (ends[-1],):
        return {}
    parts = zip(needed.items(), np.split(rows, ends[:-1], axis=1), strict=True)
    return {name: part.reshape(len(rows), *like.shape[1:]) for (name, like), part in parts}


def _gene_columns(names: list[str], filled: Iterable[int]) -> list[int]:
    """The columns named as genes, in the genes' order, or else all that may be genes."""
    matches = {i: m for i, name in enumerate(names) if (m := _GENE.fullmatch(name.strip()))}
    if not matches:
        return [i for i in filled if not (names and _NO_GENE.fullmatch(names[i].strip()))]
    if all(match["number"] for match in matches.values()):
        return sorted(matches, key=lambda i: int(matches[i]["number"]))
    return list(matches)


def _read_file(path: Path) -> dict[str, np.ndarray]:
    if not path.is_file():
        raise UserError(
            f"`initial` needs a finished run's folder, or a NumPy or CSV file: there is no {path}."
        )
    with path.open("rb") as file:
        start = file.read(6)
    if start == b"\x93NUMPY":
        try:
            return {"genotypes": numbers.to_array("initial", np.load(path, allow_pickle=False))}
        except (OSError, ValueError, EOFError) as error:
            cause = "it holds Python objects" if "allow_pickle" in str(error) else describe(error)
            raise UserError(f"{path} is not an array of numbers ({cause}).") from None
    if start.startswith(b"\x80"):
        raise UserError(
            f"{path} is a pickle, which could run any code. If you trust it, load it yourself, "
            "and give the array or the archive as `initial`."
        )
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise UserError(f"{path} is a workbook. Save its sheet as a CSV file.")
    if not (start.startswith(b"PK") or path.suffix == ".npz"):
        table = tables.Table(path)
        return {"genotypes": table.numbers(_gene_columns(table.names, table.filled()))}
    stored = arrays.read_arrays(path)
    if stored.keys() >= _PYRIBS:
        return {"genotypes": stored["solution"]}
    genotypes = {name: x for name, x in stored.items() if name.partition("/")[0] == "genotypes"}
    return genotypes or (
        {"genotypes": next(iter(stored.values()))}
        if len(stored) == 1
        else {f"genotypes/{n}": x for n, x in stored.items()}
    )
