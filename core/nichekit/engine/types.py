"""The types of the loop: tasks, populations, the components that plug into it, and its state.

N is the population's size, B the batch's, D the descriptor's. Components are frozen bundles of
pure functions. What they learn or remember is a pytree, their state, that the loop carries.
"""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from nichekit.engine import require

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
        evaluate: `(key, genotypes)` to an `Evaluation`, or a tuple of its fields. If it has a
            keyword-only parameter `wanted`, that may get a mask [B] of the rows that count.
            If it has one named `transitions`, that is True when an operator asks for them, and it
            then returns `Transitions` as `extras["transitions"]`.
        bounds: The descriptors' `(low, high)`, each a number or [D]. None if unknown.
            A pair for each descriptor is taken too, where it cannot be mistaken for that. So is a
            dict with a pair for each descriptor's name, which also sets `descriptor_names`.
        fitness_offset: Added to each cell's fitness in the QD score, to keep it non-negative.
        deterministic: Whether a genotype's evaluation depends on nothing else, not even the key.
            Each device can then evaluate its share of a batch alone.
        hints: Settings that suit this task, for components that ask, such as `"threshold"`.
            Pages use `"caption"`, a text for their title, `"descriptor_labels"`, a text for each,
            and `"descriptor_walls"` [W, 2, 2], lines in the plane of the last two descriptors.
        variant: From a key to another task of the same shapes, for training on many. It must
            work on a traced key.
        draw: `(figure, population)` draws the living on a Matplotlib figure, for reports.
        replay: `(genotype, stem)` writes an episode to `stem` plus a suffix, and returns the path.
            If it has a parameter named `extras`, it gets the individual's there.
        policy: `(genotype, observation)` to an action, for operators that follow its gradient.
        scene: A population to a `plots.Scene` for explore.html, or to None. The best comes first,
            then a few that are unlike each other, and then the rest. It may draw only the first.
        host: Set by `host_task`, to the object that calls the Python function. Leave it as it is.
        space: The `Space` of the genotypes, if they have one. Offspring are kept inside it.
        descriptor_names: The descriptors' names. `evaluate` may then return those as a dict.
    """

    init: Callable[[Array, int], Tree]
    evaluate: Callable[[Array, Tree], Evaluation]
    bounds: Any = None
    fitness_offset: float = 0.0
    deterministic: bool = False
    hints: Mapping[str, Any] = field(default_factory=dict)
    variant: Callable[[Array], "Task"] | None = None
    draw: Callable[[Any, "Population"], None] | None = None
    replay: Callable[..., Path] | None = None
    policy: Callable[[Tree, Array], Array] | None = None
    scene: Callable[["Population"], Any] | None = None
    host: Any = None
    space: Any = None
    descriptor_names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if isinstance(self.bounds, Mapping):
            names, sides = require.named_sides(self.bounds, self.descriptor_names)
            object.__setattr__(self, "descriptor_names", names)
            object.__setattr__(self, "bounds", sides)
        object.__setattr__(self, "bounds", require.as_sides(self.bounds))
        if self.host is None and isinstance(self.hints, Mapping):
            # A task that wraps a host task may have been given only its functions and its hints.
            object.__setattr__(self, "host", self.hints.get("host"))


@dataclass(frozen=True, kw_only=True)
class Population:
    """Individuals along the first axis: the living oldest first, then the empty slots.

    Attributes:
        genotypes: A pytree of arrays [N, ...]. In a `Result`, it may be `Objects`.
        fitness: [N], -inf in an empty slot.
        descriptors: The task's descriptors [N, D], finite in every slot.
        extras: The task's extras, each [N, ...].
        encoded: The encoder's descriptors, which compete in place of the task's, or None.
        scores: The last competition's scores [N].
        alive: [N], False in an empty slot.
        ids: [N], a number for each individual. Offspring are numbered from 0 as they are made.
        born: [N], the generation in which each was first evaluated, or -1 if that is unknown.
        parents: [N, 2], the ids of each one's parents. -1 stands for none, or an unknown one.
        samples: [N], how many evaluations each one's fitness and descriptor are the mean of.
        survived: [B], whether each offspring won a slot. Only an `update` gets this.
        notes: The competition's further results for the offspring, by name, each [B, ...]. Only
            an `update` gets these.
        transitions: The offspring's `Transitions`, for the `update` of an operator that asks.
        chances: [N], each one's weight as a parent, if the competition gives those. Only
            `reproduce` gets this. These last four fields are not part of the pytree, so
            `jax.tree.map` drops them.
    """

    genotypes: Tree
    fitness: Array
    descriptors: Array
    extras: Mapping[str, Tree]
    encoded: Array | None
    scores: Array
    alive: Array
    ids: Any = None
    born: Any = None
    parents: Any = None
    samples: Any = None
    survived: Any = None
    notes: Any = None
    chances: Any = None
    transitions: Any = None

    def __post_init__(self) -> None:
        if self.ids is None and hasattr(self.alive, "shape"):
            for name, trailing in (("ids", ()), ("born", ()), ("parents", (2,))):
                object.__setattr__(
                    self, name, np.full((*self.alive.shape, *trailing), -1, np.int32)
                )
        if self.samples is None and hasattr(self.alive, "shape"):
            object.__setattr__(self, "samples", np.ones(self.alive.shape, np.int32))


# Without these, offspring and populations have one structure, and can be mapped together.
_ATTACHED = ["survived", "notes", "chances", "transitions"]
jax.tree_util.register_dataclass(
    Population, [f.name for f in fields(Population) if f.name not in _ATTACHED], [], _ATTACHED
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Context:
    """What a component is told once, in its `init`.

    Attributes:
        task: The task.
        population_size: N.
        batch_size: B. For reproduction, the number of offspring that it is asked for.
        descriptor_size: The size of the descriptors that this component will see.
        bounds: Their `(low, high)`, each [D]. None if unknown or learned.
        learned: Whether they come from an encoder.
        fixed_descriptors: Whether the first N contestants are the last survivors, unchanged and
            in the order given to `Competition.keep`, unless the user replaces the population.
        metrics: The run's metrics.
        metrics_key: The key that every metric's `init` gets.
        population: The empty population, which shows all shapes.
        centroids: The competition's grid [C, D], if it has one. Operators and samplings get this.
        mesh: The devices to spread work over, along one axis. None on a single device.
        transitions: The shapes and types of one episode's, for an operator that asks for them.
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
    transitions: "Transitions | None" = None


def _no_state(key: Array, context: Context) -> Tree:
    return ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Competition:
    """Turns fitness and descriptors into survival scores.

    A plain JAX function `(fitness, descriptors)` to scores can stand in for it. That function, or
    `compete`, gets more if it has a parameter with no default named `genotypes`, `extras`, `ids`,
    `parents` or `age` (the generations since birth), each [n, ...]. The plain function can also
    have one named `key`.

    Attributes:
        compete: `(state, key, fitness [n], descriptors [n, D])` to `(scores [n], state)`.
            The N highest survive; -inf eliminates. An empty slot has fitness -inf. A third result
            is a dict of arrays [n, ...], which an operator gets as `offspring.notes`.
        asks: The names that `compete` asks for, where its signature cannot show them.
        init: `(key, context)` to the state.
        keep: `(state, indices [N])` to the state, told which contestants fill the N slots.
        forget: The state to the state, when an encoder retrains and old descriptors become void.
        report: `(state, population)` to named numbers that are logged with the metrics.
        advise: A logged row to a warning for the user, or None. Each is shown once.
        centroids: The state to a fixed grid [C, D], if the competition has one.
        chances: `(state, fitness [N], descriptors [N, D])` of the survivors to each one's weight as
            a parent [N]. None makes them equal.
        scale_free: Whether a change of one descriptor's unit changes no score. Otherwise the user
            is warned of very unequal ranges. A plain function can have this attribute.
        keeps_best: Whether the survivors are the best that it has found. If not, a run keeps an
            archive of those.
        constrained: Whether it heeds the extra `violation`. Metrics then see only the feasible.
        name: What error messages call it.
    """

    compete: Callable[..., tuple[Any, ...]]
    asks: tuple[str, ...] = ()
    init: Callable[[Array, Context], Tree] = _no_state
    keep: Callable[[Tree, Array], Tree] = lambda state, indices: state
    forget: Callable[[Tree], Tree] = lambda state: state
    report: Callable[[Tree, Population], Mapping[str, Array]] = lambda state, population: {}
    advise: Callable[[Row], str | None] = lambda row: None
    centroids: Callable[[Tree], Array | None] = lambda state: None
    chances: Callable[[Tree, Array, Array], Array] | None = None
    scale_free: bool = False
    keeps_best: bool = True
    constrained: bool = False
    name: str = ""


@dataclass(frozen=True, kw_only=True, eq=False)
class Reproduction:
    """Makes offspring. A plain function `(key, population, count)` to genotypes will do.

    Attributes:
        reproduce: `(state, key, population, count)` to `count` genotypes, or a `Brood`. If it has a
            keyword-only parameter `wanted`, that may get a mask [count] of the rows that count.
            One named `judge` may get the function that `Sampling.merge` gets.
        init: `(key, context)` to the state.
        update: `(state, key, population, offspring, sampled)` to the state, after selection.
            The offspring have their `scores`, `survived` and `notes`. `sampled` says that they did
            not come from `reproduce`: nobody was alive, or the user gave them. An operator that
            has an `update` makes no new batch until it has learned from the last.
        report: The state to named numbers that are logged with the metrics.
        limits: Genotypes to the `(low, high)` that it keeps them within, each a tree of NumPy
            arrays for one genotype. None if it has none.
        asks: `("transitions",)` makes the task record the offspring's episodes for `update`.
        name: What error messages call it.
    """

    reproduce: Callable[[Tree, Array, Population, int], Tree]
    init: Callable[[Array, Context], Tree] = _no_state
    update: Callable[[Tree, Array, Population, Population, Array], Tree] = lambda state, *_: state
    report: Callable[[Tree], Mapping[str, Array]] = lambda state: {}
    limits: Callable[[Tree], tuple[Tree, Tree]] | None = None
    asks: tuple[str, ...] = ()
    name: str = ""


class Brood(NamedTuple):
    """What an operator may return in place of bare genotypes.

    `parents` [B] or [B, 2] holds the slots that each offspring came from, or -1. `state` is the
    operator's new state, which `update` then gets. None leaves it as it was.
    """

    genotypes: Tree
    parents: Array | None = None
    state: Tree = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Metric:
    """Measures the population at each log. A plain function of the population will do.

    Attributes:
        measure: `(state, population)` to named numbers.
        init: `(key, context)` to the state.
        update: `(state, population, offspring)` to the state, after every generation.
        keeps_archive: Whether its state is an archive for `result.archive`, so that the run needs
            none of its own. That has `fitness` [C], `descriptors`, `genotypes`, and a dict
            `added_details` with any other fields of a `Population`, `samples` among them.
        name: What error messages call it.
    """

    measure: Callable[[Tree, Population], Mapping[str, Array]]
    init: Callable[[Array, Context], Tree] = _no_state
    update: Callable[[Tree, Population, Population], Tree] = lambda state, *_: state
    keeps_archive: bool = False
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
        name: What error messages call it.
    """

    init: Callable[[Array, Context], Tree]
    encode: Callable[[Tree, Array], Array]
    due: Callable[[Array], Array]
    train: Callable[[Tree, Array, Array, Array], Tree]
    report: Callable[[Tree], Mapping[str, Array]] = lambda state: {}
    name: str = ""


@dataclass(frozen=True, kw_only=True, eq=False)
class Sampling:
    """Decides who is evaluated in a generation, and how an individual's samples are merged.

    By default each offspring is evaluated once and competes at once.

    Attributes:
        offspring: From the batch size to the number of new offspring in each generation.
        choose: `(state, key, survivors)` to `(state, individuals [m])`. The living among those are
            evaluated again. They may come from the survivors, or from a reserve in the state.
        merge: `(state, survivors, offspring, fresh, judge)` to a `Merged`. `fresh` [m] holds the
            chosen with their new sample alone; one whose sample was invalid is not alive.
            `judge(survivors, individuals)` returns those individuals with the `scores`, `survived`
            and `notes` that the competition would give them. It learns nothing from that.
        parents: `(state, key, survivors)` to the individuals [N] that the operator breeds from. By
            default those are the survivors. One may fill several slots, and some must be alive.
        sample: `(evaluate, key)` to one sample, where `evaluate(key)` gives an `Evaluation`.
        cost: How many evaluations `sample` makes.
        init: `(key, context)` to the state.
        name: What error messages call it.
    """

    offspring: Callable[[int], int] = lambda batch_size: batch_size
    choose: Callable[[Tree, Array, Population], tuple[Tree, Population]] | None = None
    merge: Callable[..., "Merged"] | None = None
    parents: Callable[[Tree, Array, Population], Population] | None = None
    sample: Callable[[Callable[[Array], Evaluation], Array], Evaluation] = operator.call
    cost: int = 1
    init: Callable[[Array, Context], Tree] = _no_state
    name: str = ""


class Merged(NamedTuple):
    """The contestants of a generation, as `Sampling.merge` returns them.

    `survivors` [N] and `entrants` [up to B] go into this generation's competition, and `state` is
    the sampling's. If the entrants do not begin with the offspring, `offspring` must hold the
    offspring as `judge` scored them, so that the operator can learn from those.
    """

    state: Tree
    survivors: Population
    entrants: Population
    offspring: Population | None = None


class Transitions(NamedTuple):
    """What happened in a batch of episodes of up to T steps. After an episode's end, all is zero.

    Attributes:
        observations: [B, T + 1, ...], what the policy saw before each step, and after the last.
        actions: [B, T, ...], what the task's `policy` gave.
        rewards: [B, T].
        endings: [B, T], whether the environment ended the episode there. Reaching the time
            limit does not count as an ending.
        live: [B, T], whether that step was taken. An invalid evaluation took none.
    """

    observations: Any
    actions: Any
    rewards: Any
    endings: Any
    live: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class State:
    """Everything that a run needs in order to go on.

    Attributes:
        generation: The last generation done: -1 at the start, 0 after the first batch.
        key: The run's key, as raw data. It never changes.
        population: The survivors.
        invalid: How many evaluations were lost to a fitness or descriptor that was not finite.
        nan_scores: How many NaN scores the competition gave to the living, which is a fault.
        competition: The competition's state.
        reproduction: The reproduction operator's state.
        encoder: The encoder's state.
        metrics: Each metric's state.
        births: How many offspring there have been, which is the next one's id.
        evaluations: How many evaluations there have been, as the low and high 32 bits of that.
        sampling: The sampling's state.
        archive: The state of the loop's `archive`, if it has one.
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
    births: Any = field(default_factory=lambda: np.zeros((), np.int32))
    evaluations: Any = field(default_factory=lambda: np.zeros(2, np.uint32))
    sampling: Tree = ()
    archive: Tree = ()
