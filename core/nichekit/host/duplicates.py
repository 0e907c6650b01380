"""Finds the genotypes that a search has evaluated before, to warn of them or to reuse results."""

import logging
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from nichekit.engine.types import Tree
from nichekit.host.calls import LASTING_PREFIX, ResultCache, digest_of
from nichekit.host.failures import Failure

_log = logging.getLogger("nichekit")
POLICIES = ("warn", "skip", "evaluate")
_MOST_WATCHED = 20_000  # evaluations, after which a search is no longer slowed by looking
_MANY, _SHARE = 20, 0.2

Call = Callable[[np.ndarray], dict[int, Any]]  # from rows to the function's result for each


class Watch:
    """Warns once if many of a search's evaluations are of genotypes that it has had before."""

    def __init__(self) -> None:
        self._seen: set[str] = set()
        self._batches: set[bytes] = set()
        self._count = 0

    def look_at(self, genotypes: Tree, rows: np.ndarray, seeds: np.ndarray) -> None:
        # A batch comes again, with the same seeds, when an extra has needed a wider type.
        if self._count >= _MOST_WATCHED or seeds.tobytes() in self._batches:
            return
        self._batches.add(seeds.tobytes())
        self._seen.update(_digests(genotypes, rows).values())
        self._count += len(rows)
        if (repeated := self._count - len(self._seen)) >= max(_MANY, _SHARE * self._count):
            _log.warning(
                "%d of %d evaluations were of a genotype that had been evaluated before. To reuse "
                "its result, give host_task duplicates='skip'. If you mean it, say 'evaluate'.",
                repeated,
                self._count,
            )
            self._count = _MOST_WATCHED


def call_once_each(
    call: Call, cache: ResultCache, genotypes: Tree, rows: np.ndarray
) -> dict[int, Any]:
    """Returns a result for each row, but calls only for genotypes that the cache does not have.

    A failed or invalid result is not kept, since it may have been bad luck.
    """
    names = {row: LASTING_PREFIX + digest for row, digest in _digests(genotypes, rows).items()}
    known = {name: cache.batches[name][0] for name in names.values() if name in cache.batches}
    first_rows = {name: row for row, name in reversed(names.items()) if name not in known}
    for row, result in call(np.array(sorted(first_rows.values()), int)).items():
        known[names[row]] = result
        if not isinstance(result, Failure) and result.valid:
            cache.put(names[row], 0, result)
    return {row: known[name] for row, name in names.items()}


def _digests(genotypes: Tree, rows: np.ndarray) -> dict[int, str]:
    parts = (np.asarray(x)[rows] for x in jax.tree.leaves(genotypes))
    # Adding 0 turns -0.0, which has other bits, into 0.0.
    leaves = [x + x.dtype.type(0) if x.dtype.kind == "f" else x for x in parts]
    return {row: digest_of("", [x[n] for x in leaves]) for n, row in enumerate(rows.tolist())}
