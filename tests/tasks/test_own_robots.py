"""`brax_task` on environments as their users make and wrap them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brax import envs
from brax.envs.base import PipelineEnv, State
from brax.envs.wrappers import training
from brax.io import mjcf

from nichekit_tasks import brax_task

KEY = jax.random.key(0)
FEET = """<mujoco><option timestep="0.002" gravity="0 0 {}"/><worldbody>
<geom name="floor" type="plane" size="5 5 1"/>
<body pos="0 0 {}"><freejoint/><geom size="0.1" contype="0" conaffinity="0"/>
<body pos="0 {apart} 0"><joint name="l" axis="0 0 1"/>
<geom name="left_foot" pos="0 0 -0.5" size="0.105"/></body>
<body pos="0 -{apart} 0"><joint name="r" axis="0 0 1"/>
<geom name="right_foot" pos="0 0 -0.5" size="0.105"/></body>
</body></worldbody><actuator><motor joint="l" ctrlrange="-1 1"/></actuator></mujoco>"""
CART = """<mujoco><worldbody><body><joint name="x" type="slide" axis="1 0 0"/><geom size="0.1"/>
</body></worldbody><actuator><motor joint="x" ctrlrange="0 40"/></actuator></mujoco>"""


class Toy(envs.Env):
    observation_size, action_size, backend = (2, 2), 2, "none"

    def reset(self, key):
        return State(None, jnp.zeros((2, 2)), jnp.zeros(()), jnp.zeros(()))

    def step(self, state, action):
        return state.replace(obs=state.obs + action, reward=jnp.ones(()))


class Robot(PipelineEnv):
    def __init__(self, body, backend="spring", command=lambda action: action):
        super().__init__(mjcf.loads(body), backend=backend)
        self._command = command

    def reset(self, key):
        physics = self.pipeline_init(self.sys.init_q, jnp.zeros(self.sys.qd_size()))
        return State(physics, jnp.ones(1), jnp.zeros(()), jnp.zeros(()))

    def step(self, state, action):
        physics = self.pipeline_step(state.pipeline_state, self._command(action))
        return state.replace(pipeline_state=physics, reward=action[0])


def played(env, descriptor=lambda state: state.obs, weights=0.0, **settings):
    task = brax_task(env, descriptor, engine="xla", lanes=1, **settings)
    shapes = jax.eval_shape(lambda: task.init(KEY, 1))
    return task.evaluate(KEY, jax.tree.map(lambda x: np.full(x.shape, weights, "f4"), shapes))


@pytest.mark.parametrize(
    ("env", "settings", "steps"),
    [
        (training.AutoResetWrapper(training.EpisodeWrapper(Toy(), 1000, 1)), {"steps": 1500}, 1500),
        (envs.Wrapper(training.wrap(Toy(), 20, action_repeat=2)), {"steps": 30}, 60),
        (training.wrap(Toy(), 20), {}, 20),
    ],
)
def test_braxs_wrappers_neither_cut_an_episode_nor_batch_it(env, settings, steps):
    assert played(env, **settings).fitness[0] == steps


@pytest.mark.parametrize("backend", ["spring", "positional", "generalized", "mjx"])
@pytest.mark.slow
def test_feet_that_rest_on_the_floor_are_in_contact(backend):
    robot = Robot(FEET.format(-9.8, 0.605, apart=0.3), backend)
    assert played(robot, "feet_contact", steps=50).descriptors.min() > 0.8


@pytest.mark.slow
def test_feet_that_touch_each_other_in_the_air_are_not():
    robot = Robot(FEET.format(0, 3, apart=0.1))
    assert played(robot, "feet_contact", steps=3).descriptors.tolist() == [[0, 0]]


@pytest.mark.slow
def test_a_motor_that_the_policy_cannot_drive_fully_is_named_or_scaled(caplog):
    brax_task(envs.Wrapper(Robot(CART, command=lambda action: 20 + 20 * action)), "final_position")
    assert played(Robot(CART), weights=9.0, steps=1, scale_actions=True).fitness[0] == 40
    assert not caplog.text
    brax_task(Robot(CART), "final_position")
    assert "range 0..40, and the policy's actions reach only -1..1" in caplog.text


@pytest.mark.slow
def test_a_foot_rests_on_its_margin_and_a_geom_that_cannot_touch_is_no_foot():
    body = """<mujoco><default><geom contype="0" conaffinity="0"/></default><worldbody>
    <geom name="floor" type="plane" size="5 5 1"/><body pos="0 0 0.11">
    <joint name="z" type="slide" axis="0 0 1"/><geom name="foot" size="0.1"/>
    <geom name="foot_visual" size="0.1" mass="0"/></body></worldbody>
    <contact><pair geom1="floor" geom2="foot" margin="0.01"/></contact>
    <actuator><motor joint="z" ctrlrange="-1 1"/></actuator></mujoco>"""
    ((share,),) = played(Robot(body, "mjx"), "feet_contact", steps=200).descriptors
    assert share > 0.9
