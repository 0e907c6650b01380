"""`episode_task` against a plain loop, the tasks made of it, and policies taken home."""

import json
import re
import runpy
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen

import nichekit as library
import rover
from commands import nichekit
from nichekit_tasks import export_policy, gymnax_task, playground_task

KEY = jax.random.key(0)
MOVES = 0.1 * jnp.cos(jnp.arange(8.0).reshape(4, 2))


def by_hand(act, steps=20):
    """A row for each step: what was seen, done and earned, and whether it ended."""
    state, rows = rover.reset(KEY), []
    while len(rows) < steps and not (rows and rows[-1][3]):
        action = act(state["obs"], len(rows))
        seen, state = state["obs"], rover.step(state, action)
        rows.append((seen, action, state["reward"], state["done"]))
    return [np.array(column) for column in zip(*rows, strict=True)], state


@pytest.mark.parametrize("engine", ["simd", "xla"])
@pytest.mark.slow
def test_episodes_and_their_transitions_are_those_of_a_plain_loop(engine):
    task = rover.task(engine=engine, steps=70)
    genotypes = jax.tree.map(
        lambda x: x * jnp.logspace(-2, 0, 6).reshape(-1, *[1] * (x.ndim - 1)), task.init(KEY, 6)
    )
    plain, recorded = (task.evaluate(KEY, genotypes, transitions=t) for t in (False, True))
    assert not plain.extras
    np.testing.assert_allclose(recorded.fitness, plain.fitness, rtol=1e-6)
    taken, policy = jax.device_get(recorded.extras["transitions"]), jax.jit(task.policy)
    assert 0 < taken.endings.any(1).sum() < 6
    for row in range(6):
        own = jax.tree.map(lambda x, row=row: x[row], genotypes)
        (seen, *rest), last = by_hand(lambda obs, _, own=own: policy(own, obs), 70)
        expected = [np.vstack([seen, last["obs"]]), *rest, np.ones(len(seen))]
        for ours, theirs in zip(taken, expected, strict=True):
            np.testing.assert_allclose(ours[row, : len(theirs)], theirs, atol=1e-5)
            assert not ours[row, len(theirs) :].any()
        np.testing.assert_allclose(plain.fitness[row], rest[1].sum(), rtol=1e-5)
        np.testing.assert_allclose(plain.descriptors[row], last["obs"][:2], atol=1e-5)
    np.testing.assert_allclose(np.load(task.replay(own, "film")), expected[0], atol=1e-5)


def thrown(key):
    return rover.state_at(0.1 * jax.random.normal(key, (2,)))


@pytest.mark.parametrize(
    ("step", "random_start"),
    [(lambda key, s, a: thrown(key), False), (lambda s, a, scale=1, *, rng: thrown(rng), True)],
)
@pytest.mark.slow
def test_a_step_that_takes_a_key_gets_a_fresh_one_each_time(step, random_start):
    task = rover.task(step=step, random_start=random_start, observations=20)
    seen = task.evaluate(KEY, task.init(KEY, 3)).extras["observations"][..., 0]
    assert len(np.unique(seen)) == (60 if random_start else 20)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(actions=None), "actions.*how many"),
        (dict(descriptor=(0, 3)), "descriptor.*2"),
        (dict(descriptor="feet_contact"), "descriptor.*function"),
        (dict(reset=lambda key: jnp.zeros(2)), "observe.*no `obs`"),
        (dict(step=lambda state, action: (state, 1.0)), "step.*built like"),
        (
            dict(step=lambda state, action: state | {"done": jnp.ones(())}),
            r"done.*bool\[\] into float",
        ),
        (dict(reward=lambda state: state["obs"]), "reward.*one number"),
        (
            dict(step=lambda action, state: state),
            r"step.*state, then the action.*\(action, state\)",
        ),
        (dict(step=lambda s, a, seed: s), "step.*`key`"),
        (dict(reset=lambda key: object()), "reset.*flax.struct"),
        (dict(done=False), "done.*function"),
    ],
)
def test_a_mistake_in_an_environment_is_named(changes, message):
    with pytest.raises(library.UserError, match=message):
        library.run(rover.task(**changes), "dns", generations=1)


class Fancy(linen.Module):
    @linen.compact
    def __call__(self, x):
        x = linen.LayerNorm()(linen.Dense(12)(x))
        a, b, c = jnp.split(x, 3)
        x = jnp.stack([linen.swish(a), linen.gelu(b, False), linen.elu(c) + linen.softplus(c)])
        x = jnp.einsum("ij,kj->ik", linen.softmax(x), x).T.ravel()[::2]
        return jnp.clip(linen.Dense(2)(linen.leaky_relu(x)), -0.1, 0.1)


@pytest.mark.parametrize(
    "changes",
    [
        dict(clock=True, observe=lambda state: state["obs"].at[:2].divide(3)),
        dict(policy=Fancy(), to_action=lambda x: 0.5 * x[::-1]),
        dict(actions=4, discrete=True, to_action=lambda i: MOVES[i]),
    ],
)
@pytest.mark.slow
def test_an_exported_policy_plays_to_its_fitness(changes):
    task = rover.task(**changes)
    genotypes = task.init(KEY, 1)
    path = export_policy(task, jax.tree.map(lambda x: x[0], genotypes), "home/policy.py")
    assert re.findall(r"^import (\w+)", path.read_text(), re.M) == ["math", "numpy"]
    earned = by_hand(runpy.run_path(str(path))["act"])[0][2].sum()
    np.testing.assert_allclose(earned, task.evaluate(KEY, genotypes).fitness[0], rtol=1e-5)


def test_large_scores_of_discrete_actions_do_not_tie_and_a_dict_says_its_order():
    def observe(state):
        return {'z"""': 1e4 * state["obs"], "a": state["reward"]}

    task = rover.task(actions=6, to_action=jnp.argmax, observe=observe)
    one, seen = (
        jax.tree.map(lambda x: x[0], task.init(KEY, 1)),
        1e4 * np.sin(np.arange(40)).reshape(10, 4),
    )
    scores, act = (
        np.array(task.policy(one, seen[0])),
        runpy.run_path(export_policy(task, one, "p.py"))["act"],
    )
    assert len(set(scores)) == 6 and act(seen[0]) == scores.argmax()
    assert """['a'], ['z\"\"\"']""" in act.__doc__


def test_a_policy_sees_integers_from_its_first_call():
    task = rover.task(
        policy=linen.Embed(3, 2), observe=lambda state: state["done"].astype(int), descriptor=(0,)
    )
    assert task.init(KEY, 5)["params"]["embedding"].shape == (5, 3, 2)


def test_an_export_refuses_what_it_cannot_do_and_spares_other_files():
    task = rover.task()
    one = jax.tree.map(lambda x: x[0], task.init(KEY, 1))
    Path("mine.py").write_text("mine")
    for given, message in [
        ((task, one, "mine.py"), "exists"),
        ((task, task.init(KEY, 2), "new.py"), "one individual's"),
        ((rover.task(to_action=jnp.sort), one, "new.py"), "'sort'"),
        ((library.function_task(lambda x: (x[0], x), 2), one, "new.py"), "no policy"),
    ]:
        with pytest.raises(library.UserError, match=message):
            export_policy(*given)
    assert Path("mine.py").read_text() == "mine" and not Path("new.py").exists()


@pytest.mark.slow
def test_the_pendulums_elite_goes_home_and_earns_its_stored_fitness_in_gymnax():
    gymnax = pytest.importorskip("gymnax")
    nichekit("run pendulum dns quick -b gymnax_task.steps=30 --generations 5 --out run")
    assert "policy.py" in nichekit("export run --descriptor 0,1 --out policy.py")
    act, (env, parameters) = runpy.run_path("policy.py")["act"], gymnax.make("Pendulum-v1")
    (seen, state), total = env.reset(KEY, parameters), 0
    for _ in range(30):
        seen, state, reward, *_ = env.step(KEY, state, act(seen), parameters)
        total += reward
    np.testing.assert_allclose(total, library.load("run").nearest([0, 1]).fitness, rtol=1e-4)


@pytest.mark.slow
def test_gymnax_ends_a_discrete_task_where_it_fell_and_not_where_it_would_start_again():
    pytest.importorskip("gymnax")
    task = gymnax_task("CartPole-v1", (2,), steps=50, engine="simd")
    fitness, angle, _ = task.evaluate(KEY, task.init(KEY, 32))
    assert (fell := fitness < 50).sum() > 16 and (abs(angle[fell]) > 0.209).all()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "mujoco_playground", None)
    assert "nichekit[playground]" in nichekit("run playground_walker dns", 2)


def test_loading_a_playground_robot_leaves_no_file_behind(tmp_path):
    pytest.importorskip("mujoco_playground")
    playground_task("CheetahRun")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_playgrounds_robots_run_on_the_engine_as_in_mujoco_and_replay_offline(browser):
    mujoco = pytest.importorskip("mujoco")
    registry = pytest.importorskip("mujoco_playground").registry
    env = registry.load("HopperStand", config_overrides={"impl": "jax"})
    task = playground_task(env, steps=60, engine="simd", observations=60)
    genotypes = task.init(KEY, 8)
    _, shares, extras = task.evaluate(KEY, genotypes)
    assert shares.shape == (8, 1) and 0.1 < shares.mean() < 0.9
    # One step of MuJoCo itself, from what the engine saw.
    one, seen = jax.tree.map(lambda x: x[0], genotypes), np.asarray(extras["observations"][0])
    data = mujoco.MjData(env.mj_model)
    data.qpos[1:], data.qvel[:], data.ctrl[:] = (
        seen[5, :6],
        seen[5, 6:13],
        task.policy(one, seen[5]),
    )
    mujoco.mj_step(env.mj_model, data, env.n_substeps)
    np.testing.assert_allclose(data.qpos[1:], seen[6, :6], atol=2e-3)
    page = task.replay(one, "film")
    episode = json.loads(re.search(r'application/json">(.*?)</script>', page.read_text())[1])
    assert np.shape(episode["frames"]) == (61, 5, 7)
    assert "http" not in page.read_text() and "of 60<" in browser(page)
