"""Models that say who breeds and keep state, and weights from a trainer of one's own."""

import logging
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen

import nichekit as library
from commands import SMALL, assert_same_run, nichekit, rows
from nichekit_plugins.learned import from_model, learned, learned_breeding, save_weights
from nichekit_plugins.reproduction import gaussian
from nichekit_tasks import arm

SIZES = {"population_size": 16, "batch_size": 8, "metrics": []}
FAMILY = """
import nichekit
from pathlib import Path
from flax import linen
from nichekit_plugins.learned import from_model

class Wide(linen.Module):
    widths: tuple

    @linen.compact
    def __call__(self, fitness, descriptors):
        seen = descriptors[:, :1]
        for width in (*self.widths, 1):
            seen = linen.Dense(width)(seen)
        return seen[:, 0]

def wide(widths=(2,), weights: Path | None = None):
    return from_model(Wide(tuple(widths)), weights, family="wide")

@nichekit.hookimpl
def nichekit_competitions():
    return {"wide": wide}
"""


class Counting(linen.Module):
    """Counts the contests of the run and of each individual. Only the fittest breeds."""

    @linen.compact
    def __call__(self, fitness, descriptors):
        own = self.variable("individuals", "contests", jnp.zeros_like, fitness)
        total = self.variable("population", "contests", jnp.zeros, ())
        if not self.is_initializing():
            own.value, total.value = own.value + 1, total.value + 1
        return fitness, jnp.where(fitness == fitness.max(), 0.0, -1e9)


def states(competition, generations):
    loop = library.Loop(arm(), competition, gaussian(0.1), **SIZES)
    state, step = loop.init(jax.random.key(0)), jax.jit(loop.step)
    for _ in range(generations):
        yield (state := step(state))


def test_state_follows_its_individual_and_the_model_chooses_the_parents():
    best = None
    for contests, state in enumerate(states(from_model(Counting(), None, family="counting"), 9), 1):
        population, kept = state.population, state.competition
        alive = np.asarray(population.alive)
        assert kept["population"]["contests"] == contests
        own = np.asarray(kept["individuals"]["contests"][:16])
        np.testing.assert_array_equal(own[alive], (contests - population.born)[alive])
        newborn = alive & (population.born == contests - 1)
        assert best is None or (population.parents[newborn, 0] == best).all()
        best = population.ids[population.fitness.argmax()]


def test_the_memory_counts_children_as_a_plain_family_tree_does():
    model, tries, promise = learned_breeding(), {}, {}
    random, state = np.random.default_rng(0), model.weights
    living, born_in, parent_of = list(range(6)), dict.fromkeys(range(6), 0), {}
    for generation in range(1, 12):
        new = [len(born_in) + i for i in range(4)]
        born_in |= dict.fromkeys(new, generation)
        parent_of |= {child: random.choice(living) for child in new}
        everyone = living + new
        for one in living:
            children = [child for child in everyone if parent_of.get(child) == one]
            born, survived = ([born_in[c] for c in children].count(generation - k) for k in (0, 1))
            tries[one] = tries.get(one, 0) + born
            promise[one] = promise.get(one, 0) * 0.9**born + 0.3 * survived
        promise |= {child: promise[parent_of[child]] for child in new}
        details = {
            "ids": jnp.array(everyone),
            "age": jnp.array([generation - born_in[one] for one in everyone]),
            "parents": jnp.array([[parent_of.get(one, -1), -1] for one in everyone]),
        }
        places = random.normal(size=10), random.normal(size=(10, 2))
        state = jax.jit(model.compete)(state, None, *places, **details)[1]
        for name, expected in (("tries", tries), ("promise", promise)):
            found = state["individuals"][name]
            np.testing.assert_allclose(found, [expected.get(one, 0) for one in everyone], rtol=1e-5)
        kept = random.permutation(10)[:6]
        state, living = model.keep(state, jnp.array(kept)), [everyone[i] for i in kept]
    assert max(promise.values()) > 0.5


def test_untrained_every_survivor_has_the_same_chance_and_trained_they_differ():
    for model, is_uniform in ((learned_breeding(), True), (learned(), False)):
        *_, state = states(model, 6)
        survivors = state.population.fitness, state.population.descriptors
        chances = model.chances(state.competition, *survivors)
        assert chances.sum() == pytest.approx(1) and np.allclose(chances, 1 / 16) == is_uniform


def test_a_run_with_memory_resumes_exactly():
    nichekit(f"run arm learned {SMALL} --generations 40 --out whole")
    nichekit(f"run arm learned {SMALL} --out halves")
    nichekit("resume halves --generations 40")
    assert_same_run("whole", "halves")


def test_a_file_from_ones_own_trainer_is_enough_to_rebuild_the_model(caplog):
    Path("family.py").write_text(FAMILY)
    exec(FAMILY, names := {})
    untrained = names["wide"](widths=(3, 5))
    trained = untrained.with_weights(jax.tree.map(lambda x: x + 0.5, untrained.weights))
    save_weights("mine.npz", trained, "by gradient descent")
    with caplog.at_level(logging.WARNING):
        said = nichekit(
            f"run arm family.py learned -b \"learned.weights='mine.npz'\" {SMALL} --out r"
        )
    assert "untrained" not in said + caplog.text
    population = library.load("r").population
    expected = trained.compete(trained.weights, None, population.fitness, population.descriptors)[0]
    np.testing.assert_allclose(population.scores, expected, rtol=1e-5)


def test_what_cannot_be_saved_is_named():
    with pytest.raises(library.UserError, match="Only a competition that `from_model` made"):
        save_weights("x.npz", "dns")
    with pytest.raises(library.UserError, match="do not have the shapes"):
        save_weights("x.npz", learned().with_weights(learned(edition=2).weights))
    assert not Path("x.npz").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "more", ["probation", "-b run.reevaluate=True", "-b run.repeats=2", "adaptive", "cma"]
)
def test_the_shipped_rule_improves_under_any_sampling_and_operator(more):
    nichekit(f"run arm learned {more} -b arm.noise=0.01 {SMALL} --generations 60 --out run")
    assert rows("run")[-1]["qd_score"] > 1.3 * rows("run")[0]["qd_score"]
