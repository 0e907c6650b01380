"""The operators that learn from episodes, and the transitions that reach them."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nichekit
import rover
from commands import ROOT, assert_same_run
from nichekit import kit
from nichekit_plugins import policy_gradients
from nichekit_plugins.competition import dns
from nichekit_plugins.policy_gradients import ascii_me, dcrl_me, pga_me
from nichekit_plugins.policy_gradients.ascii_me import returns_to_go
from nichekit_plugins.policy_gradients.buffer import Buffer
from nichekit_plugins.reproduction import iso_line, mix
from nichekit_plugins.sampling import probation

KEY, TASK = jax.random.key(0), rover.task()
SIZES = dict(population_size=32, batch_size=16)
SMALL = dict(
    critic_hidden=(16, 16),
    critic_steps=60,
    critic_rate=3e-3,
    minibatch=32,
    capacity=2000,
    discount=0.8,
)
OPERATORS = {"ascii_me": ascii_me(), "pga_me": pga_me(**SMALL), "dcrl_me": dcrl_me(**SMALL)}


def with_arms(state, action):
    """Eight more motors earn by matching the place, which is hard to find by chance."""
    new = rover.state_at(jnp.clip(state["obs"][:2] + 0.2 * action[:2], -1, 1))
    wanted = jnp.sin(jnp.arange(24.0)).reshape(8, 3) @ state["obs"] / 2
    return new | {"reward": new["reward"] + 1 - ((action[2:] - wanted) ** 2).mean() * 3}


ARMED = rover.task(step=with_arms, actions=10)


def mean_fitness(competition, operator):
    loop = nichekit.Loop(ARMED, kit.component("competition", competition), operator, **SIZES)
    step, found = jax.jit(loop.step), []
    for seed in range(3):
        state = loop.init(jax.random.key(seed))
        for _ in range(25):
            state = step(state)
        found.append(state.population.fitness.mean(where=state.population.alive))
    return np.array(found)


@pytest.mark.parametrize(
    ("name", "competition"), [("ascii_me", "dns"), ("pga_me", "map_elites"), ("dcrl_me", "dns")]
)
@pytest.mark.slow
def test_each_learns_more_than_iso_line(name, competition):
    ours, theirs = (mean_fitness(competition, each) for each in (OPERATORS[name], iso_line()))
    assert (ours > theirs).all() and ours.mean() > 1.05 * theirs.mean()


@pytest.mark.parametrize("name", policy_gradients.__all__)
@pytest.mark.slow
def test_each_resumes_exactly_lowers_for_cuda_and_stores_no_transitions(name):
    for folder, generations in (("whole", 4), ("parts", 2), ("parts", 4)):
        more = dict(generations=generations, out=folder, metrics=[], resume=True)
        nichekit.run(TASK, "ga", OPERATORS[name], **SIZES, **more)
    assert_same_run("whole", "parts")
    assert not any(
        "extras" in key or "transitions" in key for key in np.load("whole/population.npz")
    )
    loop = nichekit.Loop(TASK, dns(), OPERATORS[name], **SIZES)
    traced = jax.jit(loop.step).trace(jax.eval_shape(loop.init, KEY))
    assert "nichekit" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("name", policy_gradients.__all__)
def test_each_is_refused_where_there_are_no_episodes(name):
    with pytest.raises(nichekit.UserError, match=f"{name}.*records none"):
        nichekit.run("arm", "dns", name)
    with pytest.raises(nichekit.UserError, match="records none"):
        optimizer = nichekit.Optimizer(np.eye(4), "dns", name)
        optimizer.tell(optimizer.ask()[:, 0], optimizer.ask())


@pytest.mark.slow
def test_an_operator_gets_its_own_offsprings_transitions_through_a_mix_and_a_sampling():
    def update(state, key, population, offspring, sampled):
        taken, fitness = offspring.transitions, jnp.where(offspring.alive, offspring.fitness, 0)
        assert taken.actions.shape == (len(fitness), 20, 2)
        gap = jnp.abs(taken.rewards.sum(1) - fitness).max()
        return state + jnp.stack(
            [gap, (taken.live[:, 0] != offspring.alive).sum(), (~offspring.alive).sum()]
        )

    def reward(state):
        return jnp.where(state["obs"][0] < -0.8, jnp.nan, state["reward"])

    spy = nichekit.Reproduction(
        reproduce=iso_line().reproduce,
        init=lambda *_: jnp.zeros(3),
        update=update,
        asks=("transitions",),
    )
    operator, task = mix([ascii_me(steps=2), spy]), rover.task(reward=reward, random_start=True)
    for sampling in (None, probation()):
        loop = nichekit.Loop(
            task, dns(), operator, sampling=sampling, population_size=32, batch_size=64
        )
        state = jax.lax.fori_loop(
            0, 6, lambda _, state, loop=loop: loop.step(state), loop.init(KEY)
        )
        gap, miscounted, invalid = state.reproduction.states[1]
        assert (
            gap < 1e-3 and miscounted == 0 < invalid and list(state.population.extras) == ["start"]
        )


def test_a_run_that_does_not_ask_records_nothing():
    def evaluate(key, genotypes, *, transitions=False):
        assert not transitions
        return TASK.evaluate(key, genotypes)

    loop = nichekit.Loop(replace(TASK, evaluate=evaluate), dns(), mix(), **SIZES)
    assert not jax.eval_shape(lambda: loop.step(loop.init(KEY))).population.extras


@pytest.mark.slow
def test_ascii_me_keeps_each_survivors_episode_and_steps_as_the_formula_says():
    operator = ascii_me(share=1, steps=1, learning_rate=0.01)
    loop = nichekit.Loop(TASK, dns(), operator, population_size=4, batch_size=1)
    state = jax.lax.fori_loop(0, 12, lambda _, state: loop.step(state), loop.init(KEY))
    memory, living = jax.device_get((state.reproduction.learned, state.population))
    taken = TASK.evaluate(KEY, living.genotypes, transitions=True).extras["transitions"]
    rows = [memory.ids.tolist().index(each) for each in living.ids]
    returns = np.array(
        [[r[t:] @ 0.99 ** np.arange(20 - t) for t in range(20)] for r in np.array(taken.rewards)]
    )
    np.testing.assert_allclose(returns_to_go(taken.rewards, 0.99), returns, atol=1e-5)
    np.testing.assert_allclose(memory.kept.returns[rows], returns, atol=1e-4)
    np.testing.assert_allclose(memory.kept.seen[rows], taken.observations[:, :-1], atol=1e-5)

    broods = (
        operator.reproduce(state.reproduction, jax.random.key(n), state.population, 1)
        for n in range(9)
    )
    brood = next(brood for brood in broods if living.ids[brood.parents[0, 0]] != 11)
    parent = int(brood.parents[0, 0])

    def objective(genotype):
        total = 0
        for t in np.flatnonzero(memory.live[0]):
            own, other = np.asarray(taken.observations)[parent, t], memory.last.seen[0, t]
            cosine = own @ other / max(np.linalg.norm(own) * np.linalg.norm(other), 1e-9)
            weight = max(0.25, cosine) * (memory.last.returns[0, t] - returns[parent, t])
            near = jnp.exp(-((memory.actions[0, t] - TASK.policy(genotype, other)) ** 2).sum() / 8)
            total += weight * (near if weight >= 0 else jnp.maximum(near, 0.8))
        return total / 20

    before = jax.tree.map(lambda x: x[parent], living.genotypes)
    slopes = jax.jit(jax.grad(objective))(before)
    for new, old, slope in zip(
        *map(jax.tree.leaves, (brood.genotypes, before, slopes)), strict=True
    ):
        np.testing.assert_allclose(new[0] - old, 0.01 * slope / (abs(slope) + 1e-8), atol=2e-4)


@pytest.mark.parametrize(("capacity", "taken"), [(100, 9), (16, 4)])
@pytest.mark.slow
def test_the_buffer_takes_only_live_steps_and_forgets_the_oldest(capacity, taken):
    numbers, live = jnp.arange(24.0).reshape(4, 6), jnp.arange(5) < jnp.array([[3], [0], [5], [1]])
    batch = nichekit.Transitions(
        numbers[..., None], numbers[:, :5, None], numbers[:, :5], ~live, live
    )
    buffer = Buffer.empty(jax.tree.map(lambda x: x[0], batch), 1, capacity)
    for scale in range(1, 6):
        buffer = buffer.add(
            jax.random.key(scale), batch, jnp.arange(4.0)[:, None], jnp.full(4, scale)
        )
    assert buffer.filled == min(5 * taken, capacity)
    steps = buffer.sample(KEY, 500)
    seen = steps.seen[:, 0]
    assert set(seen.tolist()) <= set(numbers[:, :5][live].tolist()) and not steps.ending.any()
    np.testing.assert_array_equal([steps.following[:, 0] - 1, steps.action[:, 0]], [seen, seen])
    np.testing.assert_array_equal(steps.aim[:, 0], seen // 6)
    assert (steps.reward / seen)[seen > 0].min() == (1 if capacity == 100 else 2)


def test_a_stored_run_opens_with_what_it_had_learned_and_its_history():
    stored = nichekit.load(ROOT / "tests/format-3/run-dcrl")
    assert stored.state.reproduction.learned.buffer.filled == 64
    assert re.findall(r'"generation": (\d+)', stored.explore().html) == ["0", "10", "20"]
