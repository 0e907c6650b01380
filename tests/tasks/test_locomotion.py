import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen

import nichekit as library
import nichekit_tasks
from nichekit.experiments import RunSpec
from nichekit_tasks import brax_task
from nichekit_tasks.episodes import xla_rollout
from nichekit_tasks.episodes.rules import Rules
from nichekit_tasks.locomotion import descriptors, environments
from nichekit_tasks.locomotion.robots import BLOCKS, ant_arguments

with environments.quietly():
    from brax import contact, envs

KEY = jax.random.key(0)


def posed(env, q, qd):
    return env.reset(KEY).replace(pipeline_state=env.pipeline_init(q, qd))


@pytest.mark.slow
def test_a_block_stops_a_thrown_ant_that_would_otherwise_pass():
    def flights(blocks):
        parts = ant_arguments(blocks)("spring", "auto")
        env = parts["env"]

        def step(state, _):
            state = env.step(state, jnp.zeros(8))
            return state, (state.obs[0], parts["reward"](state), parts["observe"](state)[0])

        def flight(speed):
            # Thrown from x = 7.5 at the face at x = 9, high enough that no foot drags.
            q, qd = env.sys.init_q.at[0].set(7.5).at[2].set(1.0), jnp.zeros(14).at[0].set(speed)
            return jax.lax.scan(step, posed(env, q, qd), length=20)[1]

        return nichekit_tasks.simd.vmap(flight, fallback=False)(jnp.array([8.0]))

    (blocked, *_), (free, reward, seen) = flights(BLOCKS), flights(())
    assert blocked.max() < 9 < 10 < free.max()
    np.testing.assert_allclose(reward, 4.03)  # speed earns nothing
    np.testing.assert_allclose(seen, free / 30, rtol=1e-6)


def test_the_torso_and_the_feet_meet_the_blocks():
    env = environments.ant("spring", BLOCKS)
    model = env.sys.mj_model

    @jax.jit
    def contacts():
        return contact.get(env.sys, env.reset(KEY).pipeline_state.x).geom

    pairs = {frozenset(model.geom(int(geom)).name for geom in pair) for pair in contacts()}
    for number, (x, y, half_x, half_y) in enumerate(BLOCKS):
        block = model.geom(f"block_{number}")
        assert (*block.pos, *block.size) == (x, y, 0.5, half_x, half_y, 1)
        assert {frozenset({block.name, part}) for part in ("torso_geom", "left_foot_geom")} <= pairs


@pytest.mark.slow
def test_foot_contact_on_poses_with_a_known_answer():
    env = environments.load("walker2d", "spring")
    feet = descriptors.for_brax(env, "feet_contact", None, False, None)
    down = jax.jit(lambda q: feet.of_state(posed(env, q, jnp.zeros(9))))
    standing = env.sys.init_q.at[1].add(-0.05)  # the soles start 0.04 above the floor
    right_knee, left_knee = 4, 7
    assert down(standing).tolist() == [1, 1]
    assert down(standing.at[1].add(0.3)).tolist() == [0, 0]
    assert down(standing.at[right_knee].set(-1.5)).tolist() == [0, 1]
    assert down(standing.at[left_knee].set(-1.5)).tolist() == [1, 0]


@pytest.mark.parametrize(("lanes", "averaged"), [(4, True), (32, False)])
@pytest.mark.slow
def test_packed_episodes_match_episodes_played_one_by_one(lanes, averaged):
    steps_taken = []

    class Counter:
        """Counts up from 0, and is done on reaching the action. Then it goes haywire."""

        def step(self, state, action):
            jax.debug.callback(lambda x: steps_taken.append(1), state.obs)
            count = jnp.where(state.done > 0, jnp.nan, state.obs + 1)
            return state.replace(obs=count, done=(count >= action).astype(float))

    def count(state):
        return state.obs

    ends = np.array([1, 3, 10, 11, 25, 500, 2, 7, 7, 40, 9], np.float32)
    starts, times = envs.State(None, 0 * ends, 0 * ends, 0 * ends), np.array([0, 5, 30])
    descriptor = descriptors.Descriptor(lambda state: state.obs * jnp.ones(2), averaged, None)
    rules = Rules(
        reset=None,
        sense=lambda *_: None,
        policy=lambda end, _: end,
        advance=Counter().step,
        done=lambda state: state.done,
        reward=count,
        descriptor=descriptor,
        length=95,
        watch=count,
        times=times,
    )
    played = xla_rollout.play(rules, jnp.asarray(ends), starts, lanes)
    lengths = np.minimum(ends, 95)
    totals = lengths * (lengths + 1) / 2
    np.testing.assert_array_equal(played.steps, lengths)
    np.testing.assert_array_equal(played.fitness, totals)
    np.testing.assert_array_equal(played.behaviour[:, 0], totals if averaged else lengths)
    np.testing.assert_array_equal(played.snapshots, np.minimum(lengths[:, None], times))
    width = lanes + 1  # with the spare lane
    assert lanes > 4 or len(steps_taken) / width * lanes < 0.5 * len(ends) * 95
    steps_taken.clear()
    xla_rollout.play(rules, jnp.ones(11), starts, lanes).steps.block_until_ready()
    assert len(steps_taken) == -(-11 // lanes) * width * 10  # it stops once all have ended


@pytest.mark.parametrize("backend", ["positional", "generalized", "mjx"])
@pytest.mark.slow
def test_other_backends_and_sizes_give_the_right_shapes(backend):
    task = nichekit_tasks.walker(
        backend, steps=20, hidden=(4, 4), observations=5, random_start=True
    )
    genotypes = jax.eval_shape(lambda: task.init(KEY, 3))
    result = jax.eval_shape(task.evaluate, KEY, genotypes)
    assert genotypes["params"]["Dense_1"]["kernel"].shape == (3, 4, 4)
    assert (result.descriptors.shape, result.extras["observations"].shape) == ((3, 2), (3, 5, 17))


class Cart(envs.Env):
    """Goes where it is pushed, from a random place, and is done beyond 3."""

    action_size, observation_size, backend = 1, 1, "none"

    def reset(self, key):
        place = jax.random.uniform(key, (1,))
        return envs.State(None, {"place": place}, jnp.zeros(()), jnp.zeros(()))

    def step(self, state, action):
        place = state.obs["place"] + action
        return state.replace(obs={"place": place}, reward=-action[0], done=1.0 * (place[0] > 3))


class Push(linen.Module):
    @linen.compact
    def __call__(self, seen):
        return self.param("push", linen.initializers.ones, (1,)) * (
            seen[-1] if len(seen) > 1 else 1
        )


def pushed(pushes, **settings):
    task = brax_task(Cart(), lambda state: state.obs["place"], policy=Push(), steps=8, **settings)
    return task.evaluate(KEY, {"params": {"push": jnp.array(pushes)[:, None]}})


@pytest.mark.parametrize("engine", ["simd", "xla"])
@pytest.mark.slow
def test_any_environment_and_policy_get_the_frozen_ending_the_clock_and_the_clip(engine):
    start = float(jax.random.uniform(KEY, (1,))[0])
    assert 0.5 < start < 1
    result = pushed([1.0, -1.0, np.nan], engine=engine)
    np.testing.assert_allclose(result.fitness, [-3, 8, np.nan])
    np.testing.assert_allclose(result.descriptors[:2, 0], [start + 3, start - 8], rtol=1e-6)
    result = pushed([1.0, -1.0], engine=engine, clock=True, clip_reward=True, averaged=True)
    np.testing.assert_allclose(result.fitness, [0, sum(range(1, 9)) / 8])
    np.testing.assert_allclose(
        result.descriptors[0, 0], start + (1 + 15 / 8 + 21 / 8) / 3, rtol=1e-6
    )


def test_a_diverged_episode_is_invalid_whatever_it_earns():
    result = pushed([np.inf, 1.0], reward=lambda state: 1 + 0 * state.done)
    np.testing.assert_array_equal(result.fitness, [np.nan, 3])


@pytest.mark.slow
def test_a_film_shows_the_very_episode_that_was_scored(monkeypatch):
    monkeypatch.setattr("nichekit_tasks.locomotion.viewer.write", lambda env, frames, stem: frames)
    task = brax_task(
        envs.create("inverted_pendulum", backend="spring"),
        lambda state: state.pipeline_state.x.pos[1],
        steps=60,
        random_start=True,
        engine="simd",
    )
    genotypes = jax.jit(task.init, static_argnums=1)(KEY, 20)
    result = task.evaluate(KEY, genotypes)
    genotype, extras = jax.tree.map(lambda x: x[13], (genotypes, result.extras))
    frames = task.replay(genotype, Path(), extras)
    assert len(frames) - 1 == result.fitness[13] < 60  # it earns 1 a step, and is not restarted
    np.testing.assert_array_equal(frames[-1, 1, :3], result.descriptors[13])


def test_what_the_engine_cannot_run_goes_to_xla_unless_it_was_asked_for(caplog):
    def reward(state):
        return jax.lax.lgamma(3 + 0 * state.reward)

    np.testing.assert_allclose(pushed([1.0], reward=reward).fitness, 3 * np.log(2), rtol=1e-5)
    assert "leaves the episode to XLA" in caplog.text
    with pytest.raises(library.UserError, match=r"engine='simd' cannot be used.*lgamma"):
        pushed([1.0], reward=reward, engine="simd")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"env": "hoper"}, "Did you mean 'hopper'"),
        ({"env": 3}, "Brax environment or its name"),
        ({"descriptor": "feet"}, "Did you mean 'feet_contact'"),
        ({"env": "reacher"}, "feet must list the geoms"),
        ({"feet": ["foot_geo"]}, "Did you mean 'foot_geom'"),
        ({"env": "swimmer"}, "backend cannot be 'spring'"),
        ({"policy": Push}, "instance of a flax.linen module"),
        ({"engine": "fast"}, "engine cannot be 'fast'"),
    ],
)
@pytest.mark.slow
def test_a_mistaken_robot_is_refused(settings, message):
    with pytest.raises(library.UserError, match=message):
        brax_task(**settings)


def test_a_run_stored_before_the_simd_engine_stays_on_xla():
    built = RunSpec.from_command(["walker"], []).build()
    assert "walker.engine = 'auto'" in built.saved.config
    Path("config.gin").write_text(re.sub(r"walker\.(engine|cl\w+) = .*\n", "", built.saved.config))
    assert "walker.engine = 'xla'" in RunSpec.from_command(["config.gin"], []).build().saved.config
