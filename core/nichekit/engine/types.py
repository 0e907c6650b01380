"""What the loop carries and what plugs into it.

N is the population's size, B the batch's, D the descriptor's. Components are frozen bundles of
pure functions. What they learn or remember is a pytree, their state, that the loop carries.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh

Tree = Any
Row = Mapping[str, float]


class Evaluation(NamedTuple):
    """What a task returns for a batch: `fitness` [B], `descriptors` [B, D], and any `extras`.

    `extras` maps names to arrays [B, ...] that stay with each individual. An encoder reads
    `extras["observations"]`.
    """

    fitness: Array
    descriptors: Array
    extras: Mapping[str, Tree] = {}


@dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """A problem to solve. Fitness is maximised.

    Attributes:
        init: `(key, count)` to a batch of random genotypes, which may be any pytree.
        evaluate: `(key, genotypes)` to an `Evaluation`, or a tuple of its fields.
        bounds: The descriptors' `(low, high)`, each a number or [D]. None if unknown.
        fitness_offset: Added to each cell's fitness in the QD score, to keep it non-negative.
        deterministic: Whether a genotype's evaluation depends on nothing else, not even the key.
            Each device can then evaluate its share of a batch alone.
        hints: Settings that suit this task, for components that ask, such as `"threshold"`.
        variant: From a key to another task of the same shapes, for training on many. It must
            work on a traced key.
        draw: `(figure, population)` draws the living on a Matplotlib figure, for reports.
        replay: `(genotype, stem)` writes an episode to `stem` plus a suffix, and returns the path.
            If it has a parameter named `extras`, it gets the individual's there.
    """

    init: Callable[[Array, int], Tree]
    evaluate: Callable[[Array, Tree], Evaluation]
    bounds: tuple[Any, Any] | None = None
    fitness_offset: float = 0.0
    deterministic: bool = False
    hints: Mapping[str, Any] = field(default_factory=dict)
    variant: Callable[[Array], "Task"] | None = None
    draw: Callable[[Any, "Population"], None] | None = None
    replay: Callable[..., Path] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Population:
    """Individuals along the first axis: the living oldest first, then the empty slots.

    Attributes:
        genotypes: A pytree of arrays [N, ...].
        fitness: [N], -inf in an empty slot.
        descriptors: The task's descriptors [N, D], finite in every slot.
        extras: The task's extras, each [N, ...].
        encoded: The encoder's descriptors, which compete in place of the task's, or None.
        scores: The last competition's scores [N].
        alive: [N], False in an empty slot.
    """

    genotypes: Tree
    fitness: Array
    descriptors: Array
    extras: Mapping[str, Tree]
    encoded: Array | None
    scores: Array
    alive: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Context:
    """What a component is told once, in its `init`.

    Attributes:
        task: The task.
        population_size: N.
        batch_size: B.
        descriptor_size: The size of the descriptors that this component will see.
        bounds: Their `(low, high)`, each [D]. None if unknown or learned.
        learned: Whether they come from an encoder.
        fixed_descriptors: Whether the first N contestants are always the last survivors,
            unchanged and in the order given to `Competition.keep`.
        metrics: The run's metrics.
        metrics_key: The key that every metric's `init` gets.
        population: The empty population, which shows all shapes.
        centroids: For reproduction, the competition's grid [C, D] if it has one.
        mesh: The devices to spread work over, along one axis. None on a single device.
    """

    task: Task
    population_size: int
    batch_size: int
    descriptor_size: int
    bounds: tuple[Array, Array] | None
    metrics_key: Array
    metrics: tuple["Metric", ...] = ()
    learned: bool = False
    fixed_descriptors: bool = False
    population: Population | None = None
    centroids: Array | None = None
    mesh: Mesh | None = None


def _no_state(key: Array, context: Context) -> Tree:
    return ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Competition:
    """Turns fitness and descriptors into survival scores. A plain function of the two will do.

    Attributes:
        compete: `(state, key, fitness [n], descriptors [n, D])` to `(scores [n], state)`.
            The N highest survive; -inf eliminates. An empty slot has fitness -inf.
        init: `(key, context)` to the state.
        keep: `(state, indices [N])` to the state, told which contestants fill the N slots.
        forget: The state to the state, when an encoder retrains and old descriptors become void.
        report: `(state, population)` to named numbers that are logged with the metrics.
        advise: A logged row to a warning for the user, or None. Each is shown once.
        centroids: The state to a fixed grid [C, D], if the competition has one.
        name: What errors call it.
    """

    compete: Callable[[Tree, Array, Array, Array], tuple[Array, Tree]]
    init: Callable[[Array, Context], Tree] = _no_state
    keep: Callable[[Tree, Array], Tree] = lambda state, indices: state
    forget: Callable[[Tree], Tree] = lambda state: state
    report: Callable[[Tree, Population], Mapping[str, Array]] = lambda state, population: {}
    advise: Callable[[Row], str | None] = lambda row: None
    centroids: Callable[[Tree], Array | None] = lambda state: None
    name: str = ""


@dataclass(frozen=True, kw_only=True, eq=False)
class Reproduction:
    """Makes offspring. A plain function `(key, population, count)` to genotypes will do.

    Attributes:
        reproduce: `(state, key, population, count)` to `count` genotypes.
        init: `(key, context)` to the state.
        update: `(state, key, population, offspring, sampled)` to the state, after selection.
            `sampled` says that the offspring came from `task.init`, as nobody was alive.
        name: What errors call it.
    """

    reproduce: Callable[[Tree, Array, Population, int], Tree]
    init: Callable[[Array, Context], Tree] = _no_state
    update: Callable[[Tree, Array, Population, Population, Array], Tree] = lambda state, *_: state
    name: str = ""


@dataclass(frozen=True, kw_only=True, eq=False)
class Encoder:
    """Learns the descriptors that compete from the task's observations [n, ...].

    Attributes:
        init: `(key, context)` to the state.
        encode: `(state, observations)` to descriptors [n, size].
        due: A generation's number to whether the encoder trains in it.
        train: `(state, key, observations, alive [n])` to the state.
        report: The state to named numbers that are logged with the metrics.
        name: What errors call it.
    """

    init: Callable[[Array, Context], Tree]
    encode: Callable[[Tree, Array], Array]
    due: Callable[[Array], Array]
    train: Callable[[Tree, Array, Array, Array], Tree]
    report: Callable[[Tree], Mapping[str, Array]] = lambda state: {}
    name: str = ""


@dataclass(frozen=True, kw_only=True, eq=False)
class Metric:
    """Measures the population at each log. A plain function of the population will do.

    Attributes:
        measure: `(state, population)` to named numbers.
        init: `(key, context)` to the state, which never changes afterwards.
        name: What errors call it.
    """

    measure: Callable[[Tree, Population], Mapping[str, Array]]
    init: Callable[[Array, Context], Tree] = _no_state
    name: str = ""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class State:
    """Everything that a run needs in order to go on.

    Attributes:
        generation: The last generation done: -1 at the start, 0 after the first batch.
        key: The run's key, as raw data. It never changes.
        population: The survivors.
        invalid: How many offspring had a fitness or descriptor that was not finite.
        nan_scores: How many NaN scores the competition gave to the living, which is a fault.
        competition: The competition's state.
        reproduction: The reproduction operator's state.
        encoder: The encoder's state.
        metrics: Each metric's state.
    """

    generation: Array
    key: Array
    population: Population
    invalid: Array
    nan_scores: Array
    competition: Tree
    reproduction: Tree
    encoder: Tree
    metrics: tuple[Tree, ...]
