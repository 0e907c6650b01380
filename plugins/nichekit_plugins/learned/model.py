"""Turns a Flax module into a competition, whose weights the trainer can replace."""

import dataclasses
import inspect
import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, Context, UserError, require
from nichekit.kit import Tree
from nichekit_plugins.learned import weights as files

# The Flax collections that hold a model's state, and so are not weights.
_INDIVIDUALS, _POPULATION = "individuals", "population"
_BREEDING = "breeding"  # where a run's state keeps the last log-chances
DETAILS = ("age", "ids", "parents")  # what a model may ask for
_log = logging.getLogger("nichekit")


@dataclass(frozen=True, kw_only=True, eq=False)
class Learned(Competition):
    """A competition whose state holds its weights, so that a run's checkpoints do too."""

    model: Any
    weights: Tree
    family: str

    @property
    def settings(self) -> dict[str, Any]:
        """The model's architecture, as a weights file records it."""
        return _settings_of(self.model)

    def with_weights(self, weights: Tree) -> "Learned":
        """The same model with other weights, which may be traced."""
        return _competition(self.model, self.family, weights)


def from_model(model: Any, weights: str | Path | None, *, family: str) -> Competition:
    """The competition of a model family. Return it from a factory, and register that as usual.

    The result has the attribute `weights`, a pytree, and the method `with_weights(pytree)`, which
    works under `jit` and `vmap`. With `save_weights`, those are all that a trainer needs.

    Args:
        model: A Flax Linen module from `fitness` [n] and `descriptors` [n, D] to scores [n], for
            any n and D. Its fields are its architecture. An empty slot has fitness -inf; it must
            not affect the others' scores, and its own is ignored.

            It gets each of `age` [n], `ids` [n] and `parents` [n, 2] for which it has a parameter.
            To say who breeds, it returns the scores and the logarithms of the chances [n].
            To keep state, it has variables in two collections. Those in `"individuals"` have a row
            for each contestant, which stays with it while it lives. Those in `"population"` have
            any shape. Both start with the values that the module's `init` gives for empty slots.
            Only `"params"` is trained, and other collections, such as a batch norm's, stay fixed.
            `make_rng` gives fresh keys in each generation.
        weights: A file from `nichekit meta-train`, or None for the first weights, to train from.
        family: The name under which the factory is registered.
    """
    if weights is None:
        first = jax.jit(lambda: _only_weights(_initialise(model)[1]))()
        advice = f"The weights are untrained. Train some with meta-train, and set {family}.weights."
        return dataclasses.replace(_competition(model, family, first), advise=lambda row: advice)
    saved = files.load(weights)
    if (saved.family, saved.settings) != (family, _settings_of(model)):
        raise UserError(
            f"{weights} is for another architecture: {saved.family} with {saved.settings}, not "
            f"{family} with {_settings_of(model)}. The competition `learned` takes the "
            "architecture from the file: set learned.weights."
        )
    return _competition(model, family, saved.tree(_weight_shapes(model)))


def rebuild(untrained: Learned, saved: files.WeightsFile) -> Competition:
    """The family's model with the architecture and the weights that are in the file."""
    ours, model = untrained.settings, untrained.model
    changes = {
        name: _as_tuples(value)
        for name, value in saved.settings.items()
        if name in ours and value != ours[name] and _is_plain(getattr(model, name))
    }
    if _settings_of(model := model.clone(**changes)) != saved.settings:
        raise UserError(
            f"{saved.path} is for another architecture: {saved.settings}. Run {saved.family} with "
            f"those settings, and set {saved.family}.weights."
        )
    for name in saved.settings:
        if not (_is_plain(value := getattr(model, name)) or _has_own_name(value)):
            _log.warning(
                "%s does not record the settings of the model's `%s`, so it gets its defaults. If "
                "it was trained with others, run %s with those, and set its `weights`.",
                saved.path,
                name,
                saved.family,
            )
    return from_model(model, saved.path, family=untrained.family)


def save_weights(path: str | Path, competition: Competition, notes: str = "") -> None:
    """Writes a learned competition's weights and architecture to a file that `learned` can open.

    Args:
        path: The file, whose name usually ends in .npz.
        competition: What a family's factory returned, or that `.with_weights(trained)`.
        notes: How the weights were made. `meta-train` puts its config here.
    """
    if not isinstance(competition, Learned):
        raise UserError("Only a competition that `from_model` made has weights to save.")
    model, weights = competition.model, competition.weights
    if jax.tree.map(jnp.shape, weights) != jax.tree.map(jnp.shape, _weight_shapes(model)):
        raise UserError(f"These weights do not have the shapes of a {competition.family}'s own.")
    files.save(Path(path).expanduser(), weights, competition.family, competition.settings, notes)


def _competition(model: Any, family: str, weights: Tree) -> Learned:
    """The state is the model's variables, and the log-chances if it gives those."""
    output, variables = jax.eval_shape(lambda: _initialise(model))
    breeds = isinstance(output, tuple | list)
    if breeds and len(output) != 2:
        raise UserError(f"The model of {family} must return scores, or scores and log-chances.")
    mutable = [name for name in (_INDIVIDUALS, _POPULATION) if name in variables]
    with_rows = [_INDIVIDUALS] if _INDIVIDUALS in mutable else []
    if breeds:
        with_rows.append(_BREEDING)

    def fresh(count: int, dimensions: int) -> dict[str, Tree]:
        first = _initialise(model, count, dimensions, -jnp.inf)[1] if mutable else {}
        for leaf in jax.tree.leaves(first.get(_INDIVIDUALS)):
            require.shape(f"A variable in '{_INDIVIDUALS}'", leaf, (count, *leaf.shape[1:]))
        return {name: first[name] for name in mutable} | (
            {_BREEDING: jnp.zeros(count)} if breeds else {}
        )

    def init(key: Array, context: Context) -> Tree:
        count = context.population_size + context.batch_size
        return {**weights, **fresh(count, context.descriptor_size)}

    def compete(
        state: Tree, key: Array, fitness: Array, descriptors: Array, **details: Array
    ) -> tuple[Array, Tree]:
        all_details = unknown_details(len(fitness)) | details  # a direct call may lack some
        first = fresh(*descriptors.shape)
        stored = first | dict(state)
        state = _with_rows_like(first, stored, with_rows)
        if _INDIVIDUALS in mutable:
            state[_INDIVIDUALS] = jax.tree.map(
                lambda kept, new: _where_rows(all_details["age"] == 0, new, kept),
                state[_INDIVIDUALS],
                first[_INDIVIDUALS],
            )
        variables = {name: value for name, value in state.items() if name != _BREEDING}
        asked = {name: all_details[name] for name in _details_of(model)}
        # Flax makes every other stream of random numbers from that of "params".
        options = {"mutable": mutable, "rngs": None if key is None else {"params": key}}
        scores, changed = model.apply(variables, fitness, descriptors, **asked, **options)
        if breeds:
            scores, state[_BREEDING] = scores
            require.shape("The model's log-chances", state[_BREEDING], (len(fitness),))
        require.shape("The model's scores", scores, (len(fitness),))
        scores = jnp.where(fitness > -jnp.inf, scores, -jnp.inf)
        return scores, _with_rows_like(stored, state | changed, with_rows)

    def keep(state: Tree, indices: Array) -> Tree:
        def move(rows: Array) -> Array:
            return rows.at[: len(indices)].set(rows.at[indices].get(mode="fill", fill_value=0))

        return state | {name: jax.tree.map(move, state[name]) for name in with_rows}

    def chances(state: Tree, fitness: Array, descriptors: Array) -> Array:
        return jax.nn.softmax(state[_BREEDING][: len(fitness)], where=fitness > -jnp.inf)

    asks = set(_details_of(model)) | ({"age"} if _INDIVIDUALS in mutable else set())
    return Learned(
        compete=compete,
        asks=tuple(sorted(asks)),
        init=init,
        keep=keep,
        chances=chances if breeds else None,
        name=family,
        model=model,
        weights=weights,
        family=family,
    )


def _initialise(model: Any, count: int = 2, dimensions: int = 1, fitness: float = 0.0) -> Any:
    """The model's output and first variables, for a population of equal individuals."""
    details = unknown_details(count)
    population = jnp.full(count, fitness, float), jnp.zeros((count, dimensions))
    asked = {name: details[name] for name in _details_of(model)}
    return model.init_with_output(jax.random.key(0), *population, **asked)


def _weight_shapes(model: Any) -> Tree:
    return jax.eval_shape(lambda: _only_weights(_initialise(model)[1]))


def _details_of(model: Any) -> list[str]:
    parameters = inspect.signature(model.__call__).parameters
    return [name for name in DETAILS if name in parameters]


def unknown_details(count: int) -> dict[str, Array]:
    """The details of individuals that are one generation old and have no parents."""
    return {
        "age": jnp.ones(count, jnp.int32),
        "ids": jnp.arange(count, dtype=jnp.int32),
        "parents": jnp.full((count, 2), -1, jnp.int32),
    }


def _only_weights(variables: Mapping[str, Tree]) -> dict[str, Tree]:
    return {name: x for name, x in variables.items() if name not in (_INDIVIDUALS, _POPULATION)}


def _with_rows_like(like: Tree, state: Tree, names: list[str]) -> Tree:
    """The state, with the parts of these `names` cut or filled up to the lengths of `like`.

    Inside QDax, later batches may have another size than the first. The rows of any newcomers that
    the state has no room for become zeros.
    """

    def fit(filler: Array, rows: Array) -> Array:
        return jnp.concatenate([rows[: len(filler)], filler[len(rows) :]])

    return state | {name: jax.tree.map(fit, like[name], state[name]) for name in names}


def _where_rows(mask: Array, chosen: Array, others: Array) -> Array:
    return jnp.where(mask.reshape(-1, *[1] * (chosen.ndim - 1)), chosen, others)


def _settings_of(model: Any) -> dict[str, Any]:
    fields = [f.name for f in dataclasses.fields(model) if f.name not in ("parent", "name")]
    return json.loads(json.dumps({f: getattr(model, f) for f in fields}, default=_name_of))


def _name_of(value: Any) -> str:
    """The name that stands for a field which JSON cannot hold, such as an activation function."""
    return getattr(value, "__name__", type(value).__name__)


def _has_own_name(value: Any) -> bool:
    """Whether its name says all of it, as a function's does, and a submodule's does not."""
    return getattr(value, "__name__", "<lambda>") != "<lambda>"


def _is_plain(value: Any) -> bool:
    """Whether JSON holds the value itself, and not only its name."""
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | None)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
