"""An exported policy acts as the policy did, and a simulator's own settings take effect."""

import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nichekit
from nichekit_plugins.policy_gradients.buffer import Buffer
from nichekit_tasks import episode_task, export_policy, gymnax_task, playground_task
from nichekit_tasks.episodes import numpy_source

KEY = jax.random.key(0)
PICTURE = np.random.default_rng(0).integers(256, size=(24, 24), dtype=np.uint8)


def exported(observation, observe, to_action=None):
    """The file's action for this observation, and the policy's."""
    state = {"obs": jnp.asarray(observation), "reward": 0.0, "done": False}
    options = dict(actions=2, observe=lambda state: observe(state["obs"]), to_action=to_action)
    task = episode_task(lambda key: state, lambda state, action: state, (0, 1), **options)
    genotype = jax.tree.map(lambda x: x[0], jax.jit(task.init, static_argnums=1)(KEY, 1))
    action = jax.jit(task.policy)(genotype, observe(state["obs"]).ravel())
    act = runpy.run_path(export_policy(task, genotype, "policy.py"))["act"]
    return act(observation), to_action(action) if to_action else action


@pytest.mark.parametrize(
    ("observation", "observe", "to_action"),
    [
        (PICTURE, lambda x: x[12:] / 255, None),
        (PICTURE > 99, lambda x: 1.0 * x[np.array([3, 20]), ::-2], lambda a: a > 0),
        (np.float32(PICTURE[:3, :4] / 99), lambda x: jnp.log2(1 + x**2).ravel(order="F"), None),
        (np.ones(2, "f"), lambda x: x, lambda a: {"steer": a[0], "pedals": (a, a[1] > 0)}),
    ],
)
def test_an_exported_policy_acts_as_the_policy_did(observation, observe, to_action):
    ours, true = exported(observation, observe, to_action)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), ours, true)


def test_a_file_that_acts_otherwise_is_not_kept(monkeypatch, tmp_path):
    monkeypatch.setitem(numpy_source._TEMPLATES, "tanh", "np.sin({0})")
    with pytest.raises(nichekit.UserError, match="acts otherwise"):
        exported(np.ones(2, "f"), lambda x: 9 * x)
    assert not (tmp_path / "policy.py").exists()


def test_missing_the_aim_lowers_a_reward_of_either_sign():
    rewards, ones = jnp.array([[1.0], [1], [-1], [-1]]), jnp.ones((4, 1), bool)
    steps = nichekit.Transitions(jnp.zeros((4, 2, 1)), jnp.zeros((4, 1, 1)), rewards, ones, ones)
    empty = Buffer.empty(jax.tree.map(lambda x: x[0], steps), 1, 16)
    buffer = jax.jit(Buffer.add)(empty, KEY, steps, rewards, jnp.array([1, 0.25, 1, 0.25]))
    assert buffer.steps.reward[:4].tolist() == [1, 0.25, -1, -1.75]


def test_gymnax_takes_an_environment_its_options_and_a_limit_that_is_a_float():
    import gymnax

    def inputs(task):
        jax.eval_shape(lambda: task.evaluate(KEY, task.init(KEY, 1)))
        return jax.eval_shape(lambda: task.init(KEY, 1))["params"]["Dense_0"]["kernel"].shape[1]

    assert inputs(gymnax_task("BernoulliBandit-misc", engine="xla")) == 4
    assert inputs(gymnax_task("Catch-bsuite", options={"rows": 3}, engine="xla")) == 15
    made = gymnax.make("Catch-bsuite", rows=4)
    assert [inputs(gymnax_task(env, engine="xla")) for env in (made, made[0])] == [20, 20]


@pytest.mark.slow
def test_playgrounds_length_and_repeats_take_effect():
    settings = {"episode_length": 12, "action_repeat": 4}
    options = dict(settings=settings, engine="xla", lanes=1)
    task = playground_task("PendulumSwingup", lambda state: state.data.time, **options)
    (seconds,) = task.evaluate(KEY, task.init(KEY, 1)).descriptors[0]
    assert seconds == pytest.approx(12 * 0.02, rel=1e-4)
