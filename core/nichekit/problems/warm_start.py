"""The genotypes that a run begins with, where the user gives them."""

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
from nichekit.files.objects import Codec, Objects, Shelf
from nichekit.problems import numbers

_PYRIBS = {"solution", "objective", "measures"}
_GENE = re.compile(r"(gene|solution)([_ ]?(?P<number>\d+)|(_\d+)*|/.+)", re.I)
# What pandas calls the column of its index, and what results are called.
_NO_GENE = re.compile(r"|Unnamed: \d+|(fitness|objective|score|descriptor|measure)s?[_ ]?\d*", re.I)


def named(initial: Any, shelf: Shelf | None = None) -> dict[str, Any]:
    """The arrays of a batch, a list of genotypes, a `Result`, a table, a run folder or a file.

    Given the `shelf` of a task's objects, they are objects.
    """
    if shelf is not None:
        return {"genotypes": _objects(initial, shelf.codec)}
    if isinstance(initial, str | os.PathLike):
        path = Path(initial).expanduser()
        return _read(path / "population.npz" if path.is_dir() else path)
    if hasattr(initial, "solution_dim"):  # an archive of pyribs
        initial = initial.data("solution")
    elif hasattr(initial, "iloc") and hasattr(initial, "columns"):
        names = list(map(str, initial.columns))
        initial = initial.iloc[:, _genes(names, range(len(names)))].to_numpy()
    elif isinstance(initial, dict) and initial.keys() >= _PYRIBS:
        initial = initial["solution"]
    genotypes = getattr(getattr(initial, "population", initial), "genotypes", initial)
    if isinstance(genotypes, Objects):
        return {"genotypes": genotypes}
    if isinstance(genotypes, list) and genotypes and isinstance(genotypes[0], dict):
        genotypes = jax.tree.map(lambda *each: np.stack(each), *genotypes)
    if genotypes is initial and not isinstance(initial, tuple):
        genotypes = numbers.tree("initial", genotypes)
    elif isinstance(genotypes, tuple) and not all(
        hasattr(x, "shape") for x in jax.tree.leaves(genotypes)
    ):
        genotypes = numbers.array("initial", genotypes)
    return arrays.flatten({"genotypes": genotypes})


def as_file(found: dict[str, Any]) -> bytes:
    file = io.BytesIO()
    arrays.write_to(file, found)
    return file.getvalue()


def fitted(found: dict[str, np.ndarray], like: Tree, name: str = "initial") -> Tree:
    """As a batch of the structure and types of `like`. One genotype may come without a batch."""
    needed, counts = arrays.by_name({"genotypes": like}), set()
    if objects.holds_objects(found) != objects.holds_objects(like):
        kinds = ["objects", "arrays"][:: 1 if objects.holds_objects(found) else -1]
        raise UserError(f"`{name}` holds {kinds[0]}, and the genotypes here are {kinds[1]}.")
    if objects.holds_objects(like):
        if not len(found["genotypes"]):
            raise UserError(f"`{name}` holds no genotypes.")
        return found["genotypes"]
    if found.keys() == {"genotypes"}:
        found = _unrolled(found["genotypes"], needed) or found
    if found.keys() != needed.keys():
        raise UserError(
            f"`{name}` has the parts {sorted(found)}, and a genotype here has {sorted(needed)}."
        )

    def fit(part: str) -> np.ndarray:
        given, (shape, dtype) = found[part], (needed[part].shape[1:], needed[part].dtype)
        given = (
            given.view(dtype)
            if given.dtype.kind == "V" and given.dtype.name.startswith("void")
            else given
        )
        given = given[None] if given.shape == shape else given
        if given.shape[1:] != shape or not given.ndim or not len(given):
            wanted = str(("n", *shape)).replace("'", "")
            raise UserError(
                f"`{name}` must have shape {wanted}, not {given.shape} in its {part}."
                + " In a table, name the genes' columns gene_0, gene_1, ..." * (given.ndim == 2)
            )
        counts.add(len(given))
        return numbers.as_genes(name, given, dtype)

    leaves = [fit(part) for part in needed]
    if len(counts) > 1:
        raise UserError(f"The parts of `{name}` differ in length: {sorted(counts)}.")
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def batches(rows: Tree, size: int) -> list[tuple[Tree, np.ndarray]]:
    """Batches of `size`, the last filled with copies, and which rows of each are wanted."""
    count = len(jax.tree.leaves(rows)[0])
    if count == size:
        return [(rows, np.ones(size, bool))]
    places = np.arange(-(-count // size) * size).reshape(-1, size)
    return [(jax.tree.map(lambda x, own=own: x[own % count], rows), own < count) for own in places]


def _objects(initial: Any, codec: Codec) -> Any:
    if isinstance(initial, str | os.PathLike):
        path = Path(initial).expanduser()
        if path.suffix.lower() in (".json", ".jsonl", ".txt"):
            return _written_objects(path)
        if path.is_file() and not zipfile.is_zipfile(path):
            raise UserError(
                f"Objects are read from a run folder, or a .json, .jsonl or .txt file, not {path}."
            )
        return arrays.nested(named(path))["genotypes"]
    if hasattr(initial, "columns"):
        if "genotype" not in initial.columns:
            raise UserError("A table of objects needs them in a column named `genotype`.")
        initial = initial["genotype"]
    found = getattr(getattr(initial, "population", initial), "genotypes", initial)
    try:
        return found if isinstance(found, Objects) else Objects(found, *codec)
    except UserError as error:
        hint = " If they are from nichekit.load, give that your `decode`." * bool(codec.encode)
        raise UserError(f"{error}{hint}") from error


def _written_objects(path: Path) -> Objects:
    """A JSON list, or a JSON value on each line, or a text on each. They count as encoded."""
    content, kind = text.whole_text(path), path.suffix.lower()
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


def _unrolled(rows: np.ndarray, needed: dict[str, Any]) -> dict[str, np.ndarray]:
    """A table with a column for each gene, in the order of `to_frame`, as the genotypes' parts."""
    ends = np.cumsum([math.prod(x.shape[1:]) for x in needed.values()])
    one = [x.shape[1:] for x in needed.values()] == [rows.shape]
    if one or rows.shape[1:] != (ends[-1],):
        return {}
    parts = zip(needed.items(), np.split(rows, ends[:-1], axis=1), strict=True)
    return {name: part.reshape(len(rows), *like.shape[1:]) for (name, like), part in parts}


def _genes(names: list[str], filled: Iterable[int]) -> list[int]:
    """The columns named as genes, in the genes' order, or else all that may be genes."""
    found = {i: m for i, name in enumerate(names) if (m := _GENE.fullmatch(name.strip()))}
    if not found:
        return [i for i in filled if not (names and _NO_GENE.fullmatch(names[i].strip()))]
    if all(match["number"] for match in found.values()):
        return sorted(found, key=lambda i: int(found[i]["number"]))
    return list(found)


def _read(path: Path) -> dict[str, np.ndarray]:
    if not path.is_file():
        raise UserError(
            f"`initial` needs a finished run's folder, or a NumPy or CSV file: there is no {path}."
        )
    with path.open("rb") as file:
        start = file.read(6)
    if start == b"\x93NUMPY":
        try:
            return {"genotypes": numbers.array("initial", np.load(path, allow_pickle=False))}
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
        return {"genotypes": table.numbers(_genes(table.names, table.filled()))}
    stored = arrays.read_arrays(path)
    if stored.keys() >= _PYRIBS:
        return {"genotypes": stored["solution"]}
    own = {name: x for name, x in stored.items() if name.partition("/")[0] == "genotypes"}
    return own or (
        {"genotypes": next(iter(stored.values()))}
        if len(stored) == 1
        else {f"genotypes/{n}": x for n, x in stored.items()}
    )
