import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given

import nichekit as library
from commands import ROOT, SMALL, assert_same_run, nichekit
from nichekit_plugins.competition import dominated_novelty
from nichekit_plugins.learned import (
    learned,
    learned_attention,
    learned_neighbours,
    plot_rewards,
    reward_map,
    weights,
)
from populations import population, seeds


@pytest.fixture(scope="module", params=[learned_neighbours, learned_attention, learned])
def score(request):
    model = request.param()
    compete = jax.jit(lambda *both: model.compete(model.weights, None, *both)[0])
    return lambda *both: np.asarray(compete(*both))


def assert_close(got, expected):
    np.testing.assert_allclose(got, expected, atol=2e-3)


@given(seeds)
def test_order_does_not_matter(score, seed):
    fitness, descriptors = population(seed)
    order = np.random.default_rng(seed).permutation(40)
    assert_close(score(fitness[order], descriptors[order]), score(fitness, descriptors)[order])


@given(seeds)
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
        (lambda: saved(family="theirs"), "theirs.weights"),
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


def test_the_shipped_weights_were_made_by_the_bundled_config_and_format_1_opens():
    assert "meta.teacher = @dns()" in weights.load(weights.shipped(1)).config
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
