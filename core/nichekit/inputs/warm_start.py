"""Reads genotypes that the user supplies, from arrays, tables, results or files."""

import io
import json
import logging
import os
import sys
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nichekit.engine import contracts
from nichekit.engine.errors import UserError, describe
from nichekit.engine.types import Task, Tree
from nichekit.files import arrays, objects, run_layout, storage, tables, text
from nichekit.files.objects import Codec, Objects, ObjectTable
from nichekit.inputs import foreign, gene_columns, numbers

_log = logging.getLogger("nichekit")
_PYRIBS = {"solution", "objective", "measures"}
_IN_CHECKPOINT = "state/population/"
_COLUMNS = "columns"  # beside the genotypes of a table: the names of their columns


class Named(dict[str, Any]):
    """Genotypes that have been read: their arrays by paths, which begin with `genotypes`."""


def read_genotypes(initial: Any, table: ObjectTable | None = None) -> Named:
    """Reads a batch, a list of genotypes, a `Result`, a table, a run folder or a file.

    If the task's genotypes are objects, give their `table`.
    """
    if isinstance(initial, Named):
        return initial
    if table is not None:
        return Named(genotypes=_read_objects(initial, table.codec))
    if isinstance(initial, str | os.PathLike):
        return Named(_read_file(file_of(Path(initial).expanduser())))
    if hasattr(initial, "iloc") and initial.ndim == 1 and foreign.named_columns(initial):
        initial = initial.to_frame().T  # one row of a frame
    if hasattr(initial, "iloc") and hasattr(initial, "columns"):
        names = [str(name) if isinstance(name, str) else f"gene_{name}" for name in initial.columns]
        chosen = gene_columns.find(names, range(len(names)))
        kinds = [dtype.kind for dtype in initial.dtypes]
        for place in [place for place in chosen if kinds[place] not in "biuf"]:
            numbers.to_array(f"initial[{names[place]!r}]", initial.iloc[:, place])  # to name it
        return Named(_of_table(numbers.to_array("initial", initial.iloc[:, chosen]), names, chosen))
    if hasattr(initial, "solution_dim"):  # an archive of pyribs
        initial = initial.data("solution")
    elif isinstance(initial, dict) and initial.keys() >= _PYRIBS:
        initial = initial["solution"]
    genotypes = getattr(getattr(initial, "population", initial), "genotypes", initial)
    if isinstance(genotypes, Objects):
        return Named(genotypes=genotypes)
    if isinstance(genotypes, list) and genotypes and foreign.named_columns(genotypes[0]):
        rows = [numbers.to_arrays("initial", dict(row)) for row in genotypes]
        try:
            genotypes = jax.tree.map(lambda *parts: np.stack(parts), *rows)
        except ValueError as error:
            raise UserError(f"The genotypes must all be alike ({describe(error)}).") from None
    if genotypes is initial and not isinstance(initial, tuple):
        genotypes = numbers.to_arrays("initial", genotypes)
    elif isinstance(genotypes, tuple) and not all(
        hasattr(x, "shape") for x in jax.tree.leaves(genotypes)
    ):
        genotypes = numbers.to_array("initial", genotypes)
    names = getattr(initial, "_names", {}).get("gene_names", ())  # a `Result`'s
    return Named(_with_columns(arrays.flatten({"genotypes": genotypes}), names))


def as_named(genotypes: Tree) -> Named:
    """A batch of the engine's arrays, as if it had been read."""
    return Named(arrays.flatten({"genotypes": genotypes}))


def for_task(source: Any, task: Task) -> Tree:
    """Reads a warm start, and gives it the structure and types of this task's genotypes."""
    with contracts.blame(task):
        like = jax.eval_shape(lambda: task.init(jax.random.key(0), 1))
    genotypes = read_genotypes(source, task.host and task.host.table)
    return conform_to(genotypes, like, columns=task.host.initializer.columns if task.host else ())


def run_folder_of(path: Path) -> Path | None:
    """The folder of the run that this file is a population or a checkpoint of, if it is."""
    folder = path.parent.parent if path.parent.name == run_layout.CHECKPOINTS else path.parent
    populations = (run_layout.POPULATION, run_layout.CORRECTED, run_layout.ARCHIVE)
    is_a_runs = folder != path.parent or path.name in populations
    return folder if is_a_runs and (folder / run_layout.RECORD).exists() else None


def file_of(path: Path) -> Path:
    """The file that holds the genotypes at a path. For a run's folder, it is the newest."""
    if not path.is_dir():
        return path
    checkpoints = sorted((path / run_layout.CHECKPOINTS).glob("[0-9]*.npz"))
    record = path / run_layout.RECORD
    is_unfinished = (
        record.exists()
        and storage.read_record(record, sys.maxsize, ["status"])["status"] != "finished"
    )
    return checkpoints[-1] if checkpoints and is_unfinished else path / run_layout.POPULATION


def copy_of(path: Path) -> bytes:
    """The bytes of a file of genotypes. Those of a run get the genes' names from its run.json."""
    return as_archive(_read_file(path)) if _stored_gene_names(path) else path.read_bytes()


def as_archive(genotypes: dict[str, Any]) -> bytes:
    """The bytes of a NumPy archive of what `read_genotypes` returned."""
    file = io.BytesIO()
    arrays.write_to(file, genotypes)
    return file.getvalue()


def conform_to(
    genotypes: dict[str, np.ndarray], like: Tree, name: str = "initial", columns: Sequence[str] = ()
) -> Tree:
    """Makes a batch with the structure and types of `like` from what `read_genotypes` returned.

    A single genotype may come without a batch axis. Errors speak of the argument `name`. If the
    first genotypes were a frame, its `columns` are the genes' names.
    """
    needed, counts = arrays.by_name({"genotypes": like}), set()
    if objects.holds_objects(dict(genotypes)) != objects.holds_objects(like):
        has, needs = ("arrays", "objects") if objects.holds_objects(like) else ("objects", "arrays")
        raise UserError(f"`{name}` holds {has}, and the genotypes here are {needs}.")
    if objects.holds_objects(like):
        if not len(genotypes["genotypes"]):
            raise UserError(f"`{name}` holds no genotypes.")
        return genotypes["genotypes"]
    if genotypes.keys() - {_COLUMNS} == {"genotypes"}:
        rows, names = genotypes["genotypes"], np.ravel(genotypes.get(_COLUMNS, [])).tolist()
        if columns and set(columns) == set(names):
            rows, names = rows[:, [names.index(column) for column in columns]], []
        elif not set(columns).isdisjoint(names):
            raise UserError(f"`{name}` has the columns {names}, and the genes are {list(columns)}.")
        elif columns and not gene_columns.are_numbered(names):
            message = (
                "The columns %.200s of `%s` are not named as the genes. They are taken as %.200s."
            )
            _log.warning(message, names, name, list(columns))
        genotypes = gene_columns.split(rows, names, needed, name) or {"genotypes": rows}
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
            return _decodable(_read_text_objects(path), codec, path)
        if path.is_file() and not zipfile.is_zipfile(path):
            raise UserError(
                f"Objects are read from a run folder, or a .json, .jsonl or .txt file, not {path}."
            )
        stored = read_genotypes(path)
        if not isinstance(stored.get("genotypes"), Objects):
            raise UserError("`initial` holds arrays, and the genotypes here are objects.")
        return _decodable(stored["genotypes"], codec, path)
    if hasattr(initial, "columns"):
        if "genotype" not in initial.columns:
            raise UserError("A table of objects needs them in a column named `genotype`.")
        initial = initial["genotype"]
    values = getattr(getattr(initial, "population", initial), "genotypes", initial)
    try:
        return codec.objects(values)
    except UserError as error:
        hint = " If they are from nichekit.load, give that your `decode`." if codec.encode else ""
        raise UserError(f"{error}{hint}") from error


def _decodable(stored: Objects, codec: Codec, path: Path) -> Objects:
    for number, json_text in enumerate(objects.json_texts(stored) if codec.decode else (), 1):
        try:
            codec.value(json_text)
        except Exception as error:
            raise UserError(
                f"`decode` fails on value {number} of {path}: {describe(error)}"
            ) from error
    return stored


def _read_text_objects(path: Path) -> Objects:
    """Reads a JSON list, or one JSON value or text from each line. They count as encoded."""
    content, kind = text.read_strict(path), path.suffix.lower()
    lines = {number: line for number, line in enumerate(content.split("\n")) if line.strip()}
    if kind == ".txt":
        return Objects(lines.values())
    values = []
    for lines_before, document in lines.items() if kind == ".jsonl" else [(0, content)]:
        try:
            values.append(json.loads(document))
        except (ValueError, RecursionError) as error:
            line = lines_before + getattr(error, "lineno", 1)
            cause = getattr(error, "msg", describe(error))
            raise UserError(f"{path} is not JSON in line {line} ({cause}).") from None
    if kind == ".json" and not isinstance(values := values[0], list):
        raise UserError(f"{path} must hold a list of genotypes.")
    return Objects(values)


def _of_table(rows: np.ndarray, names: list[str], chosen: list[int]) -> dict[str, np.ndarray]:
    return _with_columns({"genotypes": rows}, [names[column] for column in chosen if names])


def _with_columns(genotypes: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    return genotypes | ({_COLUMNS: np.array(names)} if names else {})


def _stored_gene_names(path: Path) -> Sequence[str]:
    """The names of the genes, if this is the population or a checkpoint of a run that has any."""
    if not (folder := run_folder_of(path)):
        return ()
    return storage.read_record(folder / run_layout.RECORD, sys.maxsize, []).get("gene_names", ())


def _read_file(path: Path) -> dict[str, np.ndarray]:
    if not path.is_file():
        raise UserError(
            f"`initial` needs a run's folder, or a NumPy or CSV file: there is no {path}."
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
        chosen = gene_columns.find(table.names, table.filled())
        return _of_table(table.numbers(chosen), table.names, chosen)
    stored = arrays.read_arrays(path)
    if (alive := stored.get(f"{_IN_CHECKPOINT}alive")) is not None:
        living = ((n, x[alive]) for n, x in stored.items() if n.startswith(_IN_CHECKPOINT))
        stored = {name.removeprefix(_IN_CHECKPOINT): x for name, x in living}
    if stored.keys() == {"genotypes", _COLUMNS}:
        return stored
    if stored.keys() >= _PYRIBS:
        return {"genotypes": stored["solution"]}
    genotypes = {name: x for name, x in stored.items() if name.partition("/")[0] == "genotypes"}
    return _with_columns(genotypes, _stored_gene_names(path)) or (
        {"genotypes": next(iter(stored.values()))}
        if len(stored) == 1
        else {f"genotypes/{n}": x for n, x in stored.items()}
    )
