from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nichekit as library
import nichekit_tasks
from commands import SMALL, nichekit
from nichekit_tasks.locomotion import bodies, rollout
from nichekit_tasks.locomotion.task import BLOCKS

KEY = jax.random.key(0)


def posed(body, q, qd):
    state = body.env.reset(KEY)
    return state.replace(pipeline_state=body.env.pipeline_init(q, qd))


def test_a_block_stops_a_thrown_ant_that_would_otherwise_pass():
    def furthest(blocks):
        body = bodies.ant("spring", blocks)
        # Thrown from x = 7.5 at the face at x = 9, high enough that no foot drags.
        start = posed(
            body, body.env.sys.init_q.at[0].set(7.5).at[2].set(1.0), jnp.zeros(14).at[0].set(8.0)
        )

        def step(state, _):
            state = body.env.step(state, jnp.zeros(8))
            return state, (
                body.behaviour(state)[0],
                body.reward(state),
                state.obs[0],
                body.observe(state)[0],
            )

        return jax.lax.scan(step, start, length=20)[1]

    (blocked, *_), (free, reward, x, seen) = (
        jax.jit(furthest, static_argnums=0)(b) for b in (BLOCKS, ())
    )
    assert blocked.max() < 9 < 10 < free.max()
    np.testing.assert_allclose(reward, 4.03)  # speed earns nothing
    np.testing.assert_allclose(seen, x / 30, rtol=1e-6)


def test_the_torso_and_the_feet_meet_the_blocks():
    from brax import contact

    body = bodies.ant("spring", BLOCKS)
    model = body.env.sys.mj_model

    @jax.jit
    def contacts():
        return contact.get(body.env.sys, body.env.reset(KEY).pipeline_state.x).geom

    pairs = {frozenset(model.geom(int(geom)).name for geom in pair) for pair in contacts()}
    for number, (x, y, half_x, half_y) in enumerate(BLOCKS):
        block = model.geom(f"block_{number}")
        assert (*block.pos, *block.size) == (x, y, 0.5, half_x, half_y, 1)
        assert {frozenset({block.name, part}) for part in ("torso_geom", "left_foot_geom")} <= pairs


def test_foot_contact_on_poses_with_a_known_answer():
    body = bodies.walker("spring")
    down = jax.jit(lambda q: body.behaviour(posed(body, q, jnp.zeros(9))))
    standing = body.env.sys.init_q.at[1].add(-0.05)  # the soles start 0.04 above the floor
    right_knee, left_knee = 4, 7
    assert down(standing).tolist() == [1, 1]
    assert down(standing.at[1].add(0.3)).tolist() == [0, 0]
    assert down(standing.at[right_knee].set(-1.5)).tolist() == [0, 1]
    assert down(standing.at[left_knee].set(-1.5)).tolist() == [1, 0]


@pytest.mark.parametrize(("lanes", "averaged"), [(4, True), (32, False)])
def test_packed_episodes_match_episodes_played_one_by_one(lanes, averaged):
    from brax.envs import State

    steps_taken = []

    class Counter:
        """Counts up from 0, and is done on reaching the action. Then it goes haywire."""

        def step(self, state, action):
            jax.debug.callback(lambda x: steps_taken.append(1), state.obs)
            count = jnp.where(state.done > 0, jnp.nan, state.obs + 1)
            return state.replace(obs=count, done=(count >= action).astype(float))

    def count(state):
        return state.obs

    body = bodies.Body(Counter(), count, count, lambda state: state.obs * jnp.ones(2), averaged)
    ends = np.array([1, 3, 10, 11, 25, 500, 2, 7, 7, 40, 9], np.float32)
    starts, times = State(None, 0 * ends, 0 * ends, 0 * ends), jnp.array([0, 5, 30])
    played = rollout.play(
        body, lambda end, _: end, jnp.asarray(ends), starts, 95, lanes, count, times
    )
    lengths = np.minimum(ends, 95)
    totals = lengths * (lengths + 1) / 2
    np.testing.assert_array_equal(played.steps, lengths)
    np.testing.assert_array_equal(played.fitness, totals)
    np.testing.assert_array_equal(played.behaviour[:, 0], totals if averaged else lengths)
    np.testing.assert_array_equal(played.record, np.minimum(lengths[:, None], times))
    width = lanes + 1  # with the spare lane
    assert lanes > 4 or len(steps_taken) / width * lanes < 0.5 * len(ends) * 95
    steps_taken.clear()
    rollout.play(
        body, lambda end, _: end, jnp.ones(11), starts, 95, lanes, count, times
    ).steps.block_until_ready()
    assert len(steps_taken) == -(-11 // lanes) * width * 10  # it stops once all have ended


@pytest.mark.parametrize("backend", ["positional", "generalized", "mjx"])
def test_other_backends_and_sizes_give_the_right_shapes(backend):
    task = nichekit_tasks.walker(
        backend, steps=20, hidden=(4, 4), observations=5, random_start=True
    )
    genotypes = jax.eval_shape(lambda: task.init(KEY, 3))
    result = jax.eval_shape(task.evaluate, KEY, genotypes)
    assert genotypes["params"]["Dense_1"]["kernel"].shape == (3, 4, 4)
    assert (result.descriptors.shape, result.extras["observations"].shape) == ((3, 2), (3, 5, 17))


def test_a_walker_run_is_quiet_loads_evaluates_the_same_and_replays():
    output = nichekit(f"run walker dns -b walker.steps=150 {SMALL} --generations 2 --out run")
    assert all(
        line.startswith(("Compiling", "generation", "Wrote")) for line in output.splitlines()
    )
    result = library.load("run")
    population = result.population
    again = result.task.evaluate(KEY, population.genotypes)
    np.testing.assert_array_equal(again.fitness, population.fitness)
    np.testing.assert_array_equal(again.descriptors, population.descriptors)
    assert not population.extras and 0 < population.descriptors.mean() < 1
    page = Path(nichekit("replay run").split("Wrote ")[1].strip())
    assert page.suffix == ".html" and "Brax visualizer" in page.read_text()
