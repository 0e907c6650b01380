import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from qdax.core.containers.mapelites_repertoire import (
    MapElitesRepertoire,
    compute_euclidean_centroids,
)
from qdax.core.containers.mome_repertoire import MOMERepertoire
from qdax.core.emitters.cma_improvement_emitter import CMAImprovementEmitter
from qdax.core.emitters.mutation_operators import isoline_variation
from qdax.core.emitters.omg_mega_emitter import OMGMEGAEmitter
from qdax.core.emitters.standard_emitters import MixingEmitter
from qdax.core.map_elites import MAPElites
from qdax.tasks.arm import arm_scoring_function
from qdax.tasks.standard_functions import rastrigin_scoring_function
from qdax.utils.metrics import default_moqd_metrics, default_qd_metrics

import nichekit
import nichekit_tasks
import references
from nichekit import require
from nichekit_plugins.competition import map_elites, mome
from nichekit_plugins.geometry import grids
from nichekit_plugins.metrics import hypervolume, projected
from nichekit_plugins.qdax import from_emitter, from_scoring_function, repertoire_init
from nichekit_plugins.reproduction import iso_line

KEY = jax.random.key(0)
CENTROIDS = compute_euclidean_centroids((8, 8), 0.0, 1.0)
SIZES = {"population_size": 64, "batch_size": 16}
ARM = from_scoring_function(arm_scoring_function, 6, bounds=(0, 1), fitness_offset=0.5)


def mixing():
    return MixingEmitter(
        None, functools.partial(isoline_variation, iso_sigma=0.05, line_sigma=0.1), 1.0, 16
    )


def cma():
    return CMAImprovementEmitter(batch_size=16, genotype_dim=6, centroids=CENTROIDS, sigma_g=0.2)


def in_qdax(competition, emitter, generations=30):
    def metrics(repertoire):
        return default_qd_metrics(repertoire.project(CENTROIDS), 0.5)

    algorithm = MAPElites(arm_scoring_function, emitter, metrics, repertoire_init(competition))

    @jax.jit
    def run(key):
        repertoire, state, _ = algorithm.init(jax.random.uniform(key, (10, 6)), CENTROIDS, key)
        return jax.lax.scan(algorithm.scan_update, (repertoire, state, key), length=generations)

    (repertoire, _, _), history = run(KEY)
    return repertoire, history


@pytest.mark.parametrize(
    "name",
    ["dns", "ga", "map_elites_optimistic", "container_size_control", "cluster_elites", "learned"],
)
@pytest.mark.slow
def test_every_kind_of_competition_runs_inside_qdax_under_jit_and_scan(name):
    repertoire, history = in_qdax(name, mixing())
    alive = np.isfinite(repertoire.fitnesses[:, 0])
    assert repertoire.fitnesses.shape == (64, 1) and alive.sum() > 10
    assert any(history[metric][-1] > history[metric][0] for metric in ("qd_score", "max_fitness"))
    fitness, descriptors, _ = arm_scoring_function(repertoire.genotypes, KEY)
    np.testing.assert_allclose(repertoire.fitnesses[alive, 0], fitness[alive], atol=1e-5)
    np.testing.assert_allclose(repertoire.descriptors[alive], descriptors[alive], atol=1e-5)


@pytest.mark.slow
def test_the_repertoire_keeps_those_whom_dns_scores_highest_with_their_extras():
    random = np.random.default_rng(0)
    fitness, points = np.float32(random.normal(size=30)), np.float32(random.uniform(size=(30, 2)))
    init = repertoire_init("dns", population_size=20, keys_extra_scores=["number"])
    repertoire = init(
        points[:18], fitness[:18], points[:18], None, {"number": jnp.arange(18), "spare": 0}
    )
    repertoire = repertoire.add(
        points[18:], points[18:], fitness[18:], {"number": jnp.arange(18, 30)}
    )
    best = np.argsort(-references.dominated_novelty(fitness, points, 3, "strict"))[:20]
    assert repertoire.extra_scores["number"].tolist() == sorted(best)


@pytest.mark.slow
def test_map_elites_keeps_the_same_elites_as_qdaxs_repertoire():
    loop = nichekit.Loop(ARM, map_elites("random"), iso_line(0.1), **SIZES)
    state, ask, tell = loop.init(KEY), jax.jit(loop.ask), jax.jit(loop.tell)
    theirs = MapElitesRepertoire.init_default(jnp.zeros(6), state.competition.grid.centroids)
    for _ in range(25):
        genotypes = ask(state)
        fitness, descriptors, _ = arm_scoring_function(genotypes, KEY)
        state, theirs = (
            tell(state, genotypes, (fitness, descriptors)),
            theirs.add(genotypes, descriptors, fitness),
        )
        ours = state.population.genotypes[state.population.alive].tolist()
        assert sorted(ours) == sorted(
            theirs.genotypes[np.isfinite(theirs.fitnesses[:, 0])].tolist()
        )


@pytest.mark.slow
def test_a_cma_emitter_runs_inside_qdax_on_our_grid():
    history = in_qdax("map_elites", cma())[1]
    assert history["qd_score"][-1] > history["qd_score"][0]


@pytest.mark.parametrize(
    "task",
    [ARM, from_scoring_function(rastrigin_scoring_function, 6, bounds=(0, 1), fitness_offset=400)],
)
@pytest.mark.slow
def test_the_mixing_emitter_and_qdaxs_tasks_run_in_our_loop(task):
    metrics = [projected(64, "regular")]
    result = nichekit.run(
        task, "dns", from_emitter(mixing()), metrics=metrics, generations=60, **SIZES
    )
    assert result.metrics["qd_score"][-1] > 1.5 * result.metrics["qd_score"][0]


def test_a_cma_emitters_state_is_carried_and_updated():
    loop = nichekit.Loop(ARM, map_elites("random"), from_emitter(cma()), **SIZES)
    step = jax.jit(loop.step)
    first = state = step(loop.init(KEY))
    for _ in range(20):
        state = step(state)
    emitter, population = state.reproduction.emitter, state.population
    assert not np.allclose(emitter.cmaes_state.mean, first.reproduction.emitter.cmaes_state.mean)
    cells = state.competition.grid.cells(population.descriptors, population.alive)[population.alive]
    np.testing.assert_array_equal(
        emitter.previous_fitnesses[cells, 0], population.fitness[population.alive]
    )
    assert population.alive.sum() > 2 * first.population.alive.sum()


def test_an_emitter_that_needs_a_grid_says_so():
    with pytest.raises(nichekit.UserError, match=r"CMAImprovementEmitter.*needs a grid"):
        nichekit.run(ARM, "dns", from_emitter(cma()), metrics=[], **SIZES)
    with pytest.raises(nichekit.UserError, match="needs a grid"):
        in_qdax("dns", cma())


def test_an_emitter_of_another_batch_size_is_refused():
    with pytest.raises(nichekit.UserError, match=r"batches of 16.*256"):
        nichekit.run(ARM, "dns", from_emitter(mixing()), metrics=[])


def test_our_arm_is_qdaxs():
    genotypes = jax.random.uniform(KEY, (50, 10), minval=-0.2, maxval=1.2)
    ours, theirs = (
        nichekit_tasks.arm().evaluate(KEY, genotypes),
        arm_scoring_function(genotypes, KEY),
    )
    np.testing.assert_allclose(ours.fitness, theirs[0], atol=1e-6)
    np.testing.assert_allclose(ours.descriptors, theirs[1], atol=1e-6)


@pytest.mark.slow
def test_omg_mega_runs_both_ways():
    def score(genotypes, key):
        def both(genes):
            return jnp.array([-((genes - 0.5) ** 2).sum(), genes[:3].mean(), genes[3:].mean()])

        values, slopes = jax.vmap(both)(genotypes), jax.vmap(jax.jacobian(both))(genotypes)
        return values[:, 0], values[:, 1:], {"gradients": slopes.swapaxes(1, 2)}

    centroids = grids.make_grid(None, "regular", 64, require.bounds((0, 1), 2), 0).centroids
    emitter = OMGMEGAEmitter(SIZES["batch_size"], 0.1, 2, centroids)
    task = from_scoring_function(
        score, 6, bounds=(0, 1), fitness_offset=9, keys_extra_scores=["gradients"]
    )
    sizes = nichekit.run(
        task, "map_elites_regular", from_emitter(emitter), metrics=[], generations=30, **SIZES
    ).metrics["population_size"]
    assert sizes[-1] > 2 * sizes[0]
    init = repertoire_init("map_elites", bounds=(0, 1))
    algorithm = MAPElites(score, emitter, lambda repertoire: {}, init)
    first, state, _ = algorithm.init(
        jax.random.uniform(KEY, (SIZES["batch_size"], 6)), centroids, KEY
    )
    assert (
        jax.jit(algorithm.update)(first, state, KEY)[0].population.alive.sum()
        > first.population.alive.sum()
    )
    assert first.replace(genotypes=jnp.arange(64)).genotypes.shape == (64,)


@pytest.mark.slow
def test_mome_keeps_the_fronts_and_the_score_of_qdaxs():
    def two_wishes(genes):
        objectives = -jnp.stack([((genes - at) ** 2).sum() for at in (0.2, 0.8)])
        return objectives.sum(), genes[:2], {"objectives": objectives}

    task, metric = (
        nichekit.function_task(two_wishes, 4, bounds=(0, 1)),
        hypervolume((-3, -3), 4, "regular"),
    )
    loop = nichekit.Loop(
        task,
        mome(4, "regular"),
        iso_line(0.05),
        metrics=[metric],
        population_size=240,
        batch_size=16,
    )
    state, ask, tell, theirs = jax.jit(loop.init)(KEY), jax.jit(loop.ask), jax.jit(loop.tell), None
    for _ in range(10):
        genotypes = ask(state)
        _, descriptors, extras = evaluation = task.evaluate(KEY, genotypes)
        state, objectives = tell(state, genotypes, evaluation), extras["objectives"]
        if theirs is None:
            theirs = MOMERepertoire.init(
                genotypes, objectives, descriptors, state.competition.grid.centroids, 60
            )
        else:
            theirs = jax.jit(MOMERepertoire.add)(theirs, genotypes, descriptors, objectives)
    ours = state.population.genotypes[state.population.alive].tolist()
    assert len(ours) > 20 and sorted(ours) == sorted(
        theirs.genotypes[np.isfinite(theirs.fitnesses[..., 0])].tolist()
    )
    expected, found = (
        default_moqd_metrics(theirs, jnp.array([-3.0, -3.0])),
        jax.jit(loop.measure)(state),
    )
    assert float(found["moqd_score"]) == pytest.approx(
        float(expected["moqd_score"].sum()), rel=1e-5
    )
    assert float(found["hypervolume"]) == pytest.approx(
        float(expected["global_hypervolume"]), rel=1e-5
    )
