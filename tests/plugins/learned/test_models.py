import functools
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given

import nichekit as library
from commands import ROOT, SMALL, assert_same_run, nichekit, rows
from nichekit import kit
from nichekit.config import gin_files
from nichekit.hooks.registry import Registry
from nichekit_plugins.competition import dominated_novelty
from nichekit_plugins.learned import (
    learned,
    learned_attention,
    learned_breeding,
    learned_crowding,
    learned_lqd,
    learned_neighbours,
    plot_rewards,
    reward_map,
    weights,
)
from populations import population, seeds


def second_edition():
    return learned(edition=2)


MODELS = [learned_neighbours, learned_attention, learned_lqd, second_edition, learned]


@pytest.fixture(scope="module", params=MODELS)
def score(request):
    model = request.param()
    compete = jax.jit(lambda *both: model.compete(model.weights, None, *both)[0])

    def scores(*both):
        return np.asarray(compete(*both))

    scores.family = model.family
    return scores


def assert_close(got, expected):
    np.testing.assert_allclose(got, expected, atol=2e-3)


@given(seeds)
@pytest.mark.slow
def test_order_does_not_matter(score, seed):
    fitness, descriptors = population(seed)
    if score.family in ("learned_crowding", "learned_breeding"):  # the order settles their ties
        jitter = np.random.default_rng(seed).uniform(0, 1e-2, (40, 3)).astype("f4")
        fitness, descriptors = fitness + jitter[:, 0], descriptors + jitter[:, 1:]
    order = np.random.default_rng(seed).permutation(40)
    assert_close(score(fitness[order], descriptors[order]), score(fitness, descriptors)[order])


@given(seeds)
@pytest.mark.slow
def test_empty_slots_do_not_matter(score, seed):
    fitness, descriptors = population(seed)
    more = np.append(np.full(9, -np.inf), fitness), np.vstack([np.full((9, 2), 1e3), descriptors])
    assert_close(score(*more)[9:], score(fitness, descriptors))


@given(seeds)
def test_scale_and_offset_do_not_matter(score, seed):
    fitness, descriptors = (np.round(x * 256) / 256 for x in population(seed))  # moved exactly
    assert_close(score(fitness * 96 - 512, descriptors / 64 + 3), score(fitness, descriptors))


def test_any_size_and_dimension_will_do(score):
    random = np.random.default_rng(0)
    scores = score(random.normal(size=300), random.normal(size=(300, 20)))
    assert np.isfinite(scores).all() and len(np.unique(scores)) > 290


def with_ties():
    random = np.random.default_rng(0)
    return np.round(random.normal(size=99), 1).astype("f4"), random.uniform(size=(99, 3))


@pytest.mark.parametrize("family", [learned_crowding, learned_breeding])
def test_untrained_a_shipped_family_orders_as_dns_does(family):
    model, both = family(), with_ties()
    scores = jax.jit(model.compete)(model.weights, None, *both)[0]
    assert (scores.argsort() == dominated_novelty(*both, ties="older").argsort()).all()


def test_the_second_edition_sees_age():
    model = second_edition()
    trained = functools.partial(jax.jit(model.compete), model.weights, None, *with_ties())
    assert kit.asks(model) == ("age",)
    newborn, old = (trained(age=np.full(99, age))[0] for age in (0, 5))
    assert (newborn != old).mean() > 0.9


def saved(name="own.npz", **changes):
    model = learned_neighbours(k=2)
    weights.save(Path(name), model.weights, model.family, model.settings, "meta.seed = 0")
    with np.load(name, allow_pickle=False) as archive:
        arrays = dict(archive)
    header = json.loads(bytes(arrays["header"])) | changes
    np.savez(name, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    return Path(name)


def test_a_run_keeps_a_copy_of_the_weights_that_its_config_names():
    Path("é").mkdir()
    saved("é/own.npz")
    Path("é/mine.gin").write_text("include 'learned'\nlearned.weights = 'own.npz'")
    nichekit(f"run sphere é/mine.gin {SMALL} --out run")
    shutil.rmtree("é")
    nichekit("run run/config.gin --out again")
    assert_same_run("run", "again")
    assert "learned.weights = 'own.npz'" in Path("again/config.gin").read_text()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda: None, "does not exist"),
        (lambda: saved().write_bytes(saved().read_bytes()[:900]), "is damaged"),
        (lambda: Path("own.npz").write_text("text"), "is damaged"),
        (lambda: np.savez("own.npz", a=[1.0]), "not a weights file"),
        (lambda: saved(format=2), "Upgrade nichekit"),
        (lambda: saved(settings={"k": 3, "features": 16}), "another architecture"),
        (lambda: saved(settings={"depth": 3}), "another architecture"),
        (lambda: saved(family="theirs"), "family 'theirs', which is not built in"),
    ],
)
def test_a_bad_weights_file_is_named(spoil, message):
    spoil()
    output = nichekit("run arm learned -b \"learned.weights='own.npz'\"", 2)
    assert message in output and "own.npz" in output


@pytest.mark.parametrize("family", [learned, learned_attention])
def test_weights_that_are_no_path_are_refused(family):
    with pytest.raises(library.UserError, match="must be the path of a weights file, not 0"):
        family(weights=0)


def test_weights_of_another_family_are_refused():
    with pytest.raises(library.UserError, match="another architecture: learned_neighbours"):
        learned_attention(weights=saved())


@pytest.mark.parametrize(
    ("file", "config"),
    [
        (weights.shipped(1), "meta_qd"),
        (weights.shipped(2), "meta_varied"),
        (weights.shipped(3), "meta_breeding"),
        (ROOT / "gin_configs/nichekit_configs/algorithms/trained_lqd.npz", "meta_lqd"),
    ],
    ids=["1", "2", "3", "lqd"],
)
def test_shipped_weights_were_made_by_their_bundled_config(file, config):
    made = gin_files.parse_settings(weights.load(file).config)
    bundled = {s.key: s.value for s in gin_files.read([config], (), Registry())}
    shared = made.keys() & bundled.keys()
    assert {key: made[key] for key in shared} == {key: bundled[key] for key in shared}
    assert len(shared) > 10


def test_a_released_run_goes_on_with_the_weights_that_it_began_with():
    shutil.copytree(ROOT / "tests/format-1/run-learned", "old")
    nichekit("resume old --generations 30")
    assert rows("old")[-1]["qd_score"] == pytest.approx(3.1638575)  # as the release goes on
    assert "learned.edition = 1" in Path("old/config.gin").read_text()


def test_a_released_sweep_gives_new_seeds_the_edition_that_it_has():
    shutil.copytree(ROOT / "tests/format-3/sweep-learned", "old")
    nichekit(f"sweep sphere learned {SMALL} --seeds 2 --workers 1 --out old")
    (new,) = Path("old").glob("*/seed-1/config.gin")
    assert "learned.edition = 2" in new.read_text()


def test_a_released_optimizer_goes_on_with_the_edition_that_it_has():
    first = np.random.default_rng(0).uniform(size=(8, 4))
    search = library.Optimizer(first, "learned", "gaussian", population_size=16, metrics=[])
    search.restore(ROOT / "tests/format-3/optimizer-learned.npz")
    genes = np.asarray(search.ask())
    search.tell(-np.abs(genes).sum(1), genes[:, :2])
    assert search.result.population.fitness.sum() == pytest.approx(-30.419256)  # as it goes on
    search.save("again.npz")
    again = library.Optimizer(first, "learned", "gaussian", population_size=16, metrics=[])
    again.restore("again.npz")
    np.testing.assert_array_equal(again.ask(), search.ask())


def test_weights_of_format_1_open():
    model = learned(ROOT / "tests/format-1/weights.npz")
    scores = model.compete(model.weights, None, jax.numpy.arange(3.0), jax.numpy.eye(3)[:, :2])[0]
    assert_close(scores, [-0.0015, 0.3651, 1.3091])


def test_the_reward_map_is_the_score_of_one_more_individual():
    random = np.random.default_rng(0)
    fitness, points = random.normal(size=20), random.uniform(size=(20, 2))
    x, y, scores = reward_map("dns", fitness, points, 0.0, bounds=((0, 0), (1, 2)), resolution=4)
    assert (x[1], y[3]) == (0.375, 1.75)
    expected = dominated_novelty(np.append(fitness, 0), np.vstack([points, (x[1], y[3])]))[-1]
    assert scores[3, 1] == pytest.approx(expected)
    figure = plot_rewards("map_elites", fitness, points, [-9], "map.png", resolution=8)
    shown = figure.axes[0].collections[0].get_array()
    assert 0 < shown.mask.mean() < 1 and Path("map.png").exists()  # only empty cells would take it


@pytest.mark.slow
def test_an_edition_that_one_variant_names_is_not_the_default_of_the_others():
    Path("old.gin").write_text("include 'learned'\nlearned.edition = 2")
    for rules in ("old.gin", "old.gin,learned"):
        nichekit(f"sweep sphere --each {rules} {SMALL} --seeds 1 --workers 1 --out both")
    assert "learned.edition = 3" in Path("both/learned/seed-0/config.gin").read_text()


@pytest.mark.slow
def test_a_sweep_of_format_4_goes_on_with_its_memory_and_its_baseline():
    shutil.copytree(ROOT / "tests/format-4/sweep-learned", "old")
    before = rows("old/learned/seed-0")
    assert "learned is better than ga" in nichekit("sweep old --generations 30 --workers 1")
    assert rows("old/learned/seed-0")[:-1] == before
    assert library.load("old/learned/seed-0").state.competition["individuals"]["tries"].any()


@pytest.mark.slow
def test_trainings_of_format_4_go_on_and_run():
    shutil.copytree(ROOT / "tests/format-4/trainings", "old")
    before = Path("old/seed-1/metrics.csv").read_text()
    nichekit("resume old --generations 3")
    assert Path("old/seed-1/metrics.csv").read_text().startswith(before)
    assert "Warning" not in nichekit(f"run arm old/seed-1/method.gin {SMALL}")
