"""What components may ask for, and what they are told."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nichekit
from nichekit import testing
from nichekit_plugins.competition import dns, ga, map_elites, scaled
from nichekit_plugins.reproduction import gaussian, iso_line

KEY = jax.random.key(0)
TASK = nichekit.function_task(lambda x: (x.sum(), x[:2], {"cost": 2 * x[2]}), 3, bounds=(0, 1))


def history(count, competition=None, reproduction=None, task=TASK, **options):
    options = {"population_size": 16, "batch_size": 8} | options
    loop = nichekit.Loop(task, competition or ga(), reproduction or iso_line(0.1), **options)
    step, states = jax.jit(loop.step), [jax.jit(loop.init)(KEY)]
    for _ in range(count):
        states.append(step(states[-1]))
    return jax.device_get(states[1:])


@pytest.mark.slow
def test_a_competition_gets_what_it_names_and_keeps_its_own_defaults():
    def rule(fitness, descriptors, key, age, extras, genotypes):
        noise = 0 * jax.random.normal(key, fitness.shape)
        return jnp.where(
            fitness > -jnp.inf, 10 * age + extras["cost"] - genotypes[:, 2] + noise, -jnp.inf
        )

    for competition in (rule, scaled(rule)):
        population = history(4, competition)[-1].population
        expected = 10 * (3 - population.born) + population.genotypes[:, 2]
        np.testing.assert_allclose(population.scores, expected, rtol=1e-6)
        testing.check_competition(competition)
    population = history(
        2, lambda fitness, descriptors, age=7.0, **more: fitness * 0 + age + len(more)
    )[-1].population
    assert set(population.scores) == {7}


def test_every_offspring_has_its_own_id_its_generation_and_its_real_parents():
    states, genes = history(12, dns(), iso_line(0, 0.3)), {}
    for state in states:
        own = state.population
        genes |= dict(zip(own.ids[own.alive].tolist(), own.genotypes[own.alive], strict=True))
        np.testing.assert_array_equal(own.born[own.alive], own.ids[own.alive] // 8)
        assert (own.parents[own.alive & (own.born == 0)] == -1).all() and (
            own.ids[~own.alive] == -1
        ).all()
    assert len(set(own.ids)) == 16 and (own.born > 0).sum() > 8
    for child, (first, second) in zip(
        own.genotypes[own.born > 0], own.parents[own.born > 0], strict=True
    ):
        np.testing.assert_allclose(
            np.cross(child - genes[first], genes[second] - genes[first]), 0, atol=1e-6
        )
    assert (history(3, None, gaussian())[-1].population.parents[:, 1] == -1).all()


@pytest.mark.slow
def test_an_operator_learns_true_scores_survival_and_notes_and_keeps_state_from_reproduce():
    def reproduce(state, key, population, count):
        return nichekit.Brood(
            jax.random.uniform(key, (count, 3)), state=state | {"calls": state["calls"] + 1}
        )

    def update(state, key, population, offspring, sampled):
        return state | {
            "seen": jnp.stack(
                [
                    offspring.fitness,
                    offspring.scores,
                    offspring.notes["twice"],
                    offspring.survived,
                    offspring.ids,
                ]
            )
        }

    operator = nichekit.Reproduction(
        init=lambda key, context: {"calls": 0, "seen": jnp.zeros((5, 8))},
        reproduce=reproduce,
        update=update,
        report=lambda state: {"calls": state["calls"]},
    )
    rule = nichekit.Competition(compete=lambda state, key, f, d: (f + 1, state, {"twice": 2 * f}))
    last = history(6, rule, operator)[-1]
    fitness, scores, twice, survived, ids = last.reproduction["seen"]
    np.testing.assert_allclose([scores, twice], [fitness + 1, 2 * fitness])
    assert (
        survived.tolist() == np.isin(ids, last.population.ids).tolist() and 0 < survived.sum() < 8
    )
    loop = nichekit.Loop(TASK, rule, operator, population_size=16, batch_size=8)
    genotypes = loop.ask(last)
    assert loop.measure(loop.tell(last, genotypes, TASK.evaluate(KEY, genotypes)))["calls"] == 6


def test_a_metric_updates_in_every_generation():
    metric = nichekit.Metric(
        init=lambda key, context: 0,
        update=lambda total, population, offspring: total + offspring.alive.sum(),
        measure=lambda total, population: {"seen": total},
    )
    assert history(5, metrics=[metric])[-1].metrics == (40,)


def test_repeats_average_float_extras_but_not_labels_or_trajectories():
    def noisy(genes, key):
        draw = jax.random.normal(key)
        return (
            draw,
            genes,
            {"cost": draw, "sign": (draw > 0).astype(int), "observations": draw[None]},
        )

    own = history(1, task=nichekit.function_task(noisy, 2), repeats=9, population_size=8)[
        0
    ].population
    np.testing.assert_allclose(own.extras["cost"], own.fitness)
    np.testing.assert_array_equal(own.extras["sign"], own.extras["observations"][:, 0] > 0)
    assert not np.allclose(own.extras["observations"][:, 0], own.fitness)


def test_reevaluation_neither_evaluates_empty_slots_nor_forgets_lineage():
    calls = []

    def counted(genes):
        jax.debug.callback(calls.append, genes)
        return genes.sum(), genes

    last = history(
        3,
        task=nichekit.function_task(counted, 2),
        population_size=64,
        batch_size=20,
        reevaluate=True,
    )[-1]
    assert len(calls) == last.evaluations[0] == 20 + 40 + 60
    assert last.population.ids[:60].tolist() == list(range(60))


def test_the_count_of_evaluations_passes_32_bits():
    loop = nichekit.Loop(TASK, ga(), iso_line(), population_size=16, batch_size=8)
    state = dataclasses.replace(loop.init(KEY), evaluations=np.uint32([2**32 - 3, 0]))
    assert jax.jit(loop.step)(state).evaluations.tolist() == [5, 1]


@pytest.mark.parametrize("rule", [dns(), map_elites("random")], ids=lambda rule: rule.name)
def test_a_population_that_was_replaced_by_hand_is_scored_afresh(rule):
    task = nichekit.function_task(lambda x: (x.sum(), jnp.repeat(x, 100)), 3, bounds=(0, 1))
    loop = nichekit.Loop(task, rule, iso_line(0.1), population_size=16, batch_size=8)
    step, start = jax.jit(loop.step), jax.jit(loop.init)(KEY)
    state = step(step(step(start)))
    genotypes = task.init(jax.random.key(5), 16)
    fitness, descriptors, _ = task.evaluate(KEY, genotypes)
    mine = nichekit.Population(
        genotypes=genotypes,
        fitness=fitness,
        descriptors=descriptors,
        extras={},
        encoded=None,
        scores=fitness,
        alive=fitness > 0,
    )
    used, fresh = (
        step(dataclasses.replace(state, population=mine, competition=c))
        for c in (state.competition, start.competition)
    )
    np.testing.assert_array_equal(used.population.scores, fresh.population.scores)


def test_offspring_can_be_mapped_together_with_the_population_and_kept():
    def update(state, key, population, offspring, sampled):
        return jax.tree.map(lambda *x: jnp.concatenate(x)[-16:], state, population, offspring)

    operator = nichekit.Reproduction(
        init=lambda key, context: context.population,
        reproduce=lambda state, key, population, count: population.genotypes[:count],
        update=update,
    )
    sizes = {"population_size": 16, "batch_size": 8, "generations": 2, "metrics": []}
    assert nichekit.run("arm", "ga", operator, **sizes).state.reproduction.ids[-1] == 23
