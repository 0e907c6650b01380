"""The genotypes that a run begins with, where the user gives them."""

import io
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nichekit.engine.errors import UserError, describe
from nichekit.engine.types import Tree
from nichekit.files import arrays
from nichekit.runs import numbers


def named(initial: Any) -> dict[str, np.ndarray]:
    """The arrays of a batch, a list of genotypes, a `Result`, a run folder or a NumPy file."""
    if isinstance(initial, str | os.PathLike):
        return _read(Path(initial) / "population.npz" if Path(initial).is_dir() else Path(initial))
    genotypes = getattr(getattr(initial, "population", initial), "genotypes", initial)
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
    np.savez(file, allow_pickle=False, **found)
    return file.getvalue()


def fitted(found: dict[str, np.ndarray], like: Tree, name: str = "initial") -> Tree:
    """As a batch of the structure and types of `like`. One genotype may come without a batch."""
    needed, counts = arrays.by_name({"genotypes": like}), set()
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
            raise UserError(f"`{name}` must have shape {wanted}, not {given.shape} in its {part}.")
        with np.errstate(all="ignore"):
            cast = given.astype(dtype)
        if not np.isfinite(cast).all() or (dtype.kind in "biu" and (cast != given).any()):
            raise UserError(f"`{name}` must be finite, and fit the genotypes' type, {dtype}.")
        counts.add(len(cast))
        return cast

    leaves = [fit(part) for part in needed]
    if len(counts) > 1:
        raise UserError(f"The parts of `{name}` differ in length: {sorted(counts)}.")
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def batches(rows: Tree, size: int) -> list[tuple[Tree, np.ndarray]]:
    """Batches of `size`, the last filled with copies, and which rows of each are wanted."""
    count = len(jax.tree.leaves(rows)[0])
    places = np.arange(-(-count // size) * size).reshape(-1, size)
    return [(jax.tree.map(lambda x, own=own: x[own % count], rows), own < count) for own in places]


def _read(path: Path) -> dict[str, np.ndarray]:
    if not path.is_file():
        raise UserError(
            f"`initial` needs a finished run's folder, or a NumPy file: there is no {path}."
        )
    if path.suffix != ".npz":
        try:
            return {"genotypes": numbers.array("initial", np.load(path, allow_pickle=False))}
        except (OSError, ValueError, EOFError) as error:
            raise UserError(
                f"{path} is not a .npy or .npz file of numbers ({describe(error)})."
            ) from None
    stored = arrays.read_arrays(path)
    own = {name: x for name, x in stored.items() if name.partition("/")[0] == "genotypes"}
    return own or (
        {"genotypes": next(iter(stored.values()))}
        if len(stored) == 1
        else {f"genotypes/{n}": x for n, x in stored.items()}
    )
