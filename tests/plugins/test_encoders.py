import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nichekit
import nichekit_tasks
from commands import nichekit as command
from commands import rows
from nichekit_plugins import competition, encoders
from nichekit_plugins.encoders import networks, training_data
from nichekit_plugins.reproduction import iso_line

KEY = jax.random.key(0)
SMALL = {"population_size": 32, "batch_size": 16}
ENCODERS = {
    "pca": lambda: encoders.pca(3, interval=2),
    "mlp": lambda: encoders.mlp_autoencoder(3, interval=2, steps=5),
    "lstm": lambda: encoders.lstm_autoencoder(3, interval=2, steps=5),
}


def observed(shape=(4, 2), **options):
    return nichekit.function_task(
        lambda x: (x.sum(), x[:2], {"observations": jnp.sin(3 * x).reshape(shape)}), 8, **options
    )


def test_the_schedule_has_growing_intervals():
    due = np.flatnonzero(training_data.growing_intervals(10)(jnp.arange(200_000)))
    np.testing.assert_array_equal(due, 10 * np.cumsum(np.arange(200)))


def test_the_lstm_matches_the_textbook_cell():
    data = np.random.default_rng(0).normal(size=(5, 7, 2))
    weights = networks.Lstm(3).init(KEY, data)
    own = weights["params"]["_Recurrence_0"]
    cell = output = np.zeros((5, 3))
    for step in range(7):
        gates = data[:, step] @ own["feed"].T + output @ own["recur"].T + own["bias"].T
        forget, write, read = np.split(1 / (1 + np.exp(-gates[:, :9])), 3, axis=1)
        cell = forget * cell + write * np.tanh(gates[:, 9:])
        output = read * np.tanh(cell)
    np.testing.assert_allclose(networks.Lstm(3).apply(weights, data)[0], output, atol=1e-5)


@pytest.fixture(scope="module")
def trajectories():
    task = nichekit_tasks.maze(observations=25)
    return task, task.evaluate(KEY, task.init(KEY, 1024)).extras["observations"]


@pytest.mark.parametrize("name", ["lstm_autoencoder", "mlp_autoencoder", "pca"])
@pytest.mark.slow
def test_reconstruction_error_falls_on_held_out_trajectories(name, trajectories):
    task, observations = trajectories
    seen, held_out = observations[:768], observations[768:]
    encoder = getattr(encoders, name)()
    loop = nichekit.Loop(task, competition.ga(), iso_line(), encoder=encoder, **SMALL)
    before = jax.jit(loop.init)(KEY).encoder
    after = jax.jit(encoder.train)(before, KEY, seen, jnp.ones(768, bool))
    data = after.scaling.apply(held_out)

    def error(state):
        if name == "pca":
            flat = data.reshape(256, -1) - state.centre
            return ((flat @ state.axes.T @ state.axes - flat) ** 2).mean()
        network = networks.Lstm(10) if "lstm" in name else networks.Mlp(10, (64,))
        return ((network.apply(state.weights, data)[1] - data) ** 2).mean()

    assert error(after) < 0.25 * error(before)


@pytest.mark.parametrize(
    ("name", "shape", "options"),
    [("pca", (2, 2, 2), {"reevaluate": True}), ("mlp", (8,), {}), ("lstm", (4, 2), {})],
)
@pytest.mark.slow
def test_no_survivor_keeps_a_stale_encoding_and_training_compiles_nothing(name, shape, options):
    encoder = ENCODERS[name]()
    rule = competition.cluster_elites()
    loop = nichekit.Loop(observed(shape), rule, iso_line(0.1), encoder=encoder, **SMALL, **options)
    state, step, encode, trained = loop.init(KEY), jax.jit(loop.step), jax.jit(encoder.encode), []
    for generation in range(14):
        loss, state = state.encoder.loss, step(state)
        trained += [generation] * bool(state.encoder.loss != loss)
        population = state.population
        fresh = encode(state.encoder, population.extras["observations"])
        np.testing.assert_allclose(
            population.encoded[population.alive], fresh[population.alive], atol=1e-5
        )
        if generation in trained:  # nor does the competition keep a centroid from the old space
            assert np.isin(population.encoded[:, 0], state.competition.points[:, 0]).mean() > 0.6
    assert trained == [0, 2, 6, 12]
    assert step._cache_size() == 1


@pytest.mark.parametrize("name", ENCODERS)
@pytest.mark.slow
def test_training_ignores_empty_slots(name):
    encoder = ENCODERS[name]()
    state = (
        nichekit.Loop(observed(), competition.ga(), iso_line(), encoder=encoder).init(KEY).encoder
    )
    data, alive, train = (
        jax.random.normal(KEY, (20, 4, 2)),
        jnp.arange(20) % 2 > 0,
        jax.jit(encoder.train),
    )
    results = [train(state, KEY, jnp.where(alive[:, None, None], data, x), alive) for x in (0, 1e3)]
    jax.tree.map(np.testing.assert_array_equal, *results)


def test_map_elites_on_a_learned_descriptor_is_refused_with_the_reason():
    assert "a learned descriptor has none" in command("run maze_unsupervised map_elites quick", 2)


def test_an_encoder_needs_observations():
    with pytest.raises(nichekit.UserError, match="observations"):
        nichekit.run("arm", encoder="pca", metrics=[])


@pytest.mark.reports
@pytest.mark.slow
def test_the_unsupervised_maze_is_measured_on_the_true_descriptors(tmp_path):
    command("run maze_unsupervised threshold_elites_csc quick --generations 30 --out run")
    population = nichekit.load("run").population
    assert (population.descriptors.shape[1], population.encoded.shape[1]) == (2, 10)
    assert rows("run")[-1]["coverage"] > rows("run")[0]["coverage"]
    page = (tmp_path / "run/report.html").read_text()
    assert "Latent space" in page and "Reconstruction loss" in page
