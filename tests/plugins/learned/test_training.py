import csv
import dataclasses
import os
import shlex
import signal
from pathlib import Path

import jax
import numpy as np
import pytest

from commands import SMALL, finish, nichekit, start
from nichekit import Loop, kit
from nichekit_plugins.learned import weights
from nichekit_plugins.learned.training import genomes, imitation, inner_runs, objectives, settings
from nichekit_plugins.metrics import projected
from nichekit_tasks import arm

KEY = jax.random.key(0)
TINY = """
meta.tasks = [@sphere()]
meta.validation_tasks = [@rastrigin()]
sphere.dimensions = 4
rastrigin.dimensions = 4
meta.reproduction = @gaussian()
gaussian.sigma = 0.5
meta.population_size = 16
meta.batch_size = 8
meta.inner_generations = 30
meta.candidates = 10
meta.validate_every = 2
"""
PLUGIN = """
import jax.numpy as jnp, nichekit
from flax import linen
from pathlib import Path
from nichekit import Loop
from nichekit_plugins.learned import from_model

class Linear(linen.Module):
    @linen.compact
    def __call__(self, fitness, descriptors):
        seen = jnp.column_stack([jnp.where(fitness > -jnp.inf, fitness, 0), descriptors[:, 0]])
        return linen.Dense(1, kernel_init=linen.initializers.constant(-0.02))(seen)[:, 0]

def linear(weights: Path | None = None):
    return from_model(Linear(), weights, family="linear")

@nichekit.hookimpl
def nichekit_competitions():
    return {"linear": linear}
"""
TRAIN = "meta-train tiny.gin family.py -b \"meta.objective='fitness'\""


@pytest.fixture(autouse=True)
def files(in_an_empty_folder):
    Path("tiny.gin").write_text(TINY)
    Path("family.py").write_text(PLUGIN)


def column(folder, name):
    with open(Path(folder, "metrics.csv")) as file:
        return [float(row[name]) for row in csv.DictReader(file)]


@pytest.mark.slow
def test_fitted_to_dns_the_light_model_picks_its_survivors_on_a_task_it_never_saw():
    sizes = ["meta.population_size=32", "meta.batch_size=32", "meta.inner_generations=32"]
    meta = settings.read(["meta_qd"], sizes)[0]
    model, data = meta.competition, [imitation.collect(meta, meta.tasks[0], KEY)]
    unseen = [imitation.collect(meta, arm(), KEY)]
    fitted = model.with_weights(imitation.fit(model, data, 500, KEY))
    assert imitation.agreement(model, unseen, 32) < 0.9
    assert imitation.agreement(fitted, unseen, 32) >= 0.95


def test_candidates_share_their_random_numbers_and_instances_do_not():
    meta, genome, _ = settings.read(["meta_qd", "tiny.gin", "family.py"], [])
    meta = dataclasses.replace(meta, objective="novelty")
    twins = jax.tree.map(lambda x: np.stack([x, x, -x]), genome.start)
    values = jax.jit(lambda c: inner_runs.score(meta, genome, c, meta.tasks, KEY, 2))(twins)
    assert (values[0] == values[1]).all() and (values[0] != values[2]).all()
    assert values[0, 0] != values[0, 1]


def test_mirror_images_score_as_the_population_does_on_a_grid_that_is_symmetric():
    meta = settings.read(["tiny.gin", "family.py"], [])[0]
    grid = [projected(16, "regular"), projected(16, "random")]
    for metric, same in zip(grid, (True, False), strict=True):
        sizes = dict(population_size=16, batch_size=16, metrics=[metric])
        loop = Loop(arm(), meta.competition, meta.reproduction, **sizes)
        state = jax.jit(lambda key, loop=loop: loop.step(loop.init(key)))(KEY)

        def score(population, loop=loop, state=state):
            return loop.metrics[0].measure(state.metrics[0], population)["qd_score"]

        mirrored = objectives.mean_of_images(score, state.population, loop.task.bounds, 8)
        assert np.isclose(mirrored, loop.measure(state)["qd_score"]) == same


@pytest.mark.slow
def test_a_users_family_improves_from_scratch_resumes_exactly_and_runs(monkeypatch):
    sharded = start(
        *["-m", "nichekit", *shlex.split(f"{TRAIN} --generations 6 -b meta.devices=3 --out three")],
        XLA_FLAGS=os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=3",
    )
    nichekit(f"{TRAIN} --generations 6 --out whole")
    assert column("whole", "validation")[-1] > column("whole", "validation")[0] + 1
    assert "data:image/png" in Path("whole/report.html").read_text()

    def interrupt(self, generation, *_):
        if generation == 3:
            os.kill(os.getpid(), signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr("nichekit.runs.progress._Lines.__call__", interrupt)
        assert "nichekit resume broken" in nichekit(f"{TRAIN} --generations 5 --out broken", 130)
    nichekit("resume broken --generations 6")
    assert Path("broken/metrics.csv").read_text() == Path("whole/metrics.csv").read_text()
    trained = [weights.load(f"{folder}/trained.npz") for folder in ("whole", "broken")]
    np.testing.assert_equal(trained[0].arrays, trained[1].arrays)
    assert "meta.candidates = 10" in trained[0].config
    output = nichekit(f"run sphere family.py -b \"linear.weights='whole/trained.npz'\" {SMALL}")
    assert "Warning" not in output
    finish(sharded)
    np.testing.assert_allclose(column("three", "training"), column("whole", "training"), rtol=1e-5)


@pytest.mark.slow
def test_the_trainer_tunes_a_hand_written_rule():
    tune = "-b \"meta.tune={'radius': (1e-4, 10)}\" -b \"meta.strategy='sep_cma'\""
    nichekit(f"meta-train tiny.gin fitness_sharing {tune} --generations 8 --out tuned")
    assert column("tuned", "best_validation")[-1] > 1.2 * column("tuned", "validation")[0]
    assert float(Path("tuned/tuned.gin").read_text().split("radius = ")[1]) > 0.1
    nichekit(f"run sphere tuned/tuned.gin {SMALL} --out run")
    assert "@fitness_sharing()" in Path("run/config.gin").read_text()


@pytest.mark.slow
def test_paired_trials_improve_a_model_on_several_tasks_and_operators():
    Path("own.gin").write_text(
        "meta.strategy = 'paired'\nmeta.sigma = 0.2\nmeta.relative = True\n"
        "meta.tasks = [@sphere(), @rastrigin()]\nmeta.candidates = 6\n"
        "meta.validation_tasks = [(@rastrigin(), @own/gaussian())]\nown/gaussian.sigma = 0.4"
    )
    nichekit(f"{TRAIN} own.gin --generations 4 --out paired")
    validation = column("paired", "validation")
    assert validation[0] == 1 and validation[-1] > 1.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("dns", "has no weights"),
        ("dns -b \"meta.tune={'k': (1, 9)}\"", "Only real numbers"),
        ("dns -b \"meta.tune={'tie': (1, 9)}\"", "Did you mean 'ties'"),
        ("family.py -b \"meta.objective='qdd'\"", "Did you mean 'qd'"),
        ("family.py -b meta.objective=3", "must be a name such as 'qd'"),
        ("family.py -b meta.curve_points=99", "meta.curve_points must be"),
        ("family.py -b \"meta.measure='qd_scor'\"", "Did you mean 'qd_score'"),
        ("family.py --seeds 0", "--seeds must be"),
        ("family.py -b meta.candidates=1", "meta.candidates must be"),
        ("family.py -b meta.tasks=[]", "must list tasks"),
        ("family.py -b 'meta.tasks=[(@arm(), @dns())]'", "must list tasks"),
        ("family.py -b \"meta.strategy='paired'\" -b meta.candidates=5", "must be even"),
        ("family.py -b run.seed=1", "reads meta.*"),
    ],
)
def test_a_mistake_is_named_before_anything_is_made(options, message):
    assert message in nichekit(f"meta-train tiny.gin {options} --out x", 2)
    assert not Path("x").exists()


OBJECTIVES = """
import jax, jax.numpy as jnp, nichekit
from nichekit_plugins.learned import drawn_afresh

def width():
    def measure(population):
        return {"size": population.alive.sum(), "width": population.descriptors[:, 0].max(
            where=population.alive, initial=-jnp.inf)}
    return measure

def level():
    def draw(key):
        height = jax.random.uniform(key)
        return nichekit.function_task(lambda genes: (height, genes[:2]), 4)
    return drawn_afresh(draw)

def lucky():
    return nichekit.function_task(lambda genes, key: (jax.random.normal(key), genes[:2]), 4)

@nichekit.hookimpl
def nichekit_metrics():
    return {"width": width}

@nichekit.hookimpl
def nichekit_tasks():
    return {"level": level, "lucky": lucky}
"""


def scores(*bindings, instances=1):
    """The untrained model's objective [instances, parts]."""
    Path("own.py").write_text(OBJECTIVES)
    meta, genome, _ = settings.read(["tiny.gin", "own.py", "family.py"], bindings)
    one = jax.tree.map(lambda x: x[None], genome.start)
    return jax.jit(lambda c: inner_runs.score(meta, genome, c, meta.tasks, KEY, instances))(one)[0]


def test_the_objective_is_any_number_of_any_metric():
    assert scores("meta.objective=@width()") == 16
    both = scores("meta.objective=['fitness', @width()]", "meta.measure='width'")[0]
    assert both[0] == scores("meta.objective='fitness'") and both[1] != 16


def test_the_objective_of_a_curve_is_the_mean_of_shorter_runs():
    def after(generations, points=1):
        length = f"meta.inner_generations={generations}", f"meta.curve_points={points}"
        return scores("meta.objective='mean_fitness'", *length).item()

    assert after(19, points=2) == pytest.approx((after(9) + after(19)) / 2)


def test_a_corrected_objective_gives_nothing_for_luck():
    lucky = "meta.tasks=[@lucky()]", "meta.objective='mean_fitness'"
    Path("own.py").write_text(OBJECTIVES)
    meta = settings.read(["tiny.gin", "own.py", "family.py"], lucky)[0]

    def final(samples):
        changed = dataclasses.replace(meta, corrected_samples=samples)
        genome = genomes.Genome(
            np.zeros(1), 1, lambda _: kit.component("competition", "ga"), "", None
        )
        return inner_runs.score(changed, genome, np.zeros((1, 1)), meta.tasks, KEY, 1).item()

    assert final(0) > 1.5 and abs(final(64)) < 0.1  # the best 16 of 248 draws, whose mean is 0


def test_a_users_task_is_drawn_afresh_for_each_instance():
    heights = scores("meta.tasks=[@level()]", "meta.objective='fitness'", instances=3)[:, 0]
    assert len(set(heights.tolist())) == 3 and (heights > 0).all() and (heights < 1).all()


@pytest.mark.slow
def test_several_seeds_share_their_validation_and_count_as_one_method():
    nichekit(f"{TRAIN} --generations 2 --seeds 2 --out both")
    first, second = (column(f"both/seed-{seed}", "validation") for seed in (0, 1))
    assert first[0] == second[0] and first[-1] != second[-1]
    nichekit(f"{TRAIN} --generations 4 --seed 1 -b meta.validation_seed=0 --out alone")
    nichekit("resume both --generations 4")
    assert Path("both/seed-1/metrics.csv").read_text() == Path("alone/metrics.csv").read_text()

    Path("family.py").unlink()
    line = f"sweep --each sphere,arm --each both,ga {SMALL} --seeds 4 --workers 1 --baseline ga"
    assert "both (2 trainings)" in nichekit(f"{line} --out study")
    with open("study/summary.csv") as file:
        runs = [run for run in csv.DictReader(file) if run["algorithm"] == "both"]
    assert {(run["training"], run["seed"]) for run in runs} == {
        ("1-of-2", "0"),
        ("2-of-2", "1"),
        ("1-of-2", "2"),
        ("2-of-2", "3"),
    }


@pytest.mark.slow
def test_a_model_that_breeds_can_imitate_a_teacher():
    teacher = "-b meta.teacher=@spaced_dns() -b meta.imitation_steps=50 --generations 0"
    output = nichekit(f"meta-train tiny.gin learned_breeding {teacher} --out taught")
    assert float(output.split("Imitation: ")[1].split("%")[0]) > 80


UNUSUAL = PLUGIN.replace(
    """def linear(weights: Path | None = None):
    return from_model(Linear(), weights, family="linear")""",
    """def linear(weights: Path | None = None, sign=1.0):
    class Signed(linen.Module):
        @linen.compact
        def __call__(self, fitness, descriptors):
            order = self.variable("constants", "order", lambda: jnp.arange(2)[::-1]).value
            seen = linen.Dense(2, param_dtype=jnp.bfloat16)(descriptors[:, order])
            return sign * fitness + 0 * linen.Dropout(0.5, deterministic=False)(seen)[:, 0]

    return from_model(Signed(), weights, family="linear")""",
)


@pytest.mark.slow
def test_a_training_runs_as_it_was_trained_with_its_settings_and_its_constants():
    Path("family.py").write_text(UNUSUAL)
    said = nichekit(f"{TRAIN} -b linear.sign=-1.0 --generations 3 --out odd")
    arrays = weights.load("odd/trained.npz").arrays
    assert arrays["weights/constants/order"].tolist() == [1, 0]
    assert said.split(" at best")[0].split()[-1] in Path("odd/report.html").read_text()
    nichekit(f"run sphere odd/method.gin {SMALL} --out run")
    with np.load("run/population.npz") as living:
        np.testing.assert_array_equal(living["scores"], -living["fitness"])
