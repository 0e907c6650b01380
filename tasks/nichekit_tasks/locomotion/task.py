"""A task from any Brax environment."""

import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Evaluation, Population, Task, plots, require
from nichekit.kit import Tree
from nichekit.require import SettingError
from nichekit_tasks.locomotion import descriptors, engines, environments, motors
from nichekit_tasks.locomotion.episode import Rules


class _Default(int):
    """Not the user's own choice."""


_STEPS = _Default(1000)


def brax_task(
    env: Any = "hopper",
    descriptor: str | Callable[[Any], Any] = "feet_contact",
    *,
    backend: str = "spring",
    steps: int = _STEPS,
    policy: Any = None,
    hidden: Sequence[int] = (16,),
    observe: Callable[[Any], Any] | None = None,
    reward: Callable[[Any], Array] | None = None,
    feet: Sequence[str] | None = None,
    averaged: bool = False,
    bounds: tuple[Any, Any] | None = None,
    fitness_offset: float = 0.0,
    random_start: bool = False,
    clock: bool = False,
    clip_reward: bool = False,
    observations: int = 0,
    engine: str = "auto",
    lanes: int | None = None,
    scale_actions: bool = False,
) -> Task:
    """Any Brax robot. When an episode ends, its reward stops and its descriptor freezes.

    Args:
        env: A Brax environment, or its name.
        descriptor: `"feet_contact"`, each foot's share of steps in contact; `"final_position"`,
            the first link's x and y; or a function from Brax's state to a vector.
        backend: For a name, Brax's physics: `"spring"`, `"positional"`, `"generalized"` or `"mjx"`.
        steps: The episode's length. Unless it is given, a shorter one of Brax's wrappers holds.
        policy: A Flax module from the observation to the action. Its variables are the genotype.
        hidden: The sizes of the hidden layers of the default policy, an MLP.
        observe: From the state to what the policy sees. By default `state.obs`, as one vector.
        reward: From the state after a step to its reward. By default `state.reward`.
        feet: The names of the geoms that are feet. By default, those with "foot" in them.
        averaged: Whether a function's descriptor is its mean over the episode, or its last value.
        bounds: The descriptor's `(low, high)`. A final position is clipped to them, by default ±30.
        fitness_offset: Added to fitness in the QD score. Make it at least minus the worst fitness.
        random_start: Draws each episode's first pose from the key, which makes the task noisy.
        clock: Whether the policy also sees the share of the episode that remains.
        clip_reward: Whether a step's negative reward counts as 0. The offset is then 0 too.
        observations: How many evenly spaced observations to return for an encoder.
        engine: `"simd"`, `"xla"`, or `"auto"`, which is the first wherever it works.
        lanes: How many episodes advance together in XLA on a CPU. By default 32.
        scale_actions: Whether actions in -1..1 are stretched over each motor's own range.
    """
    require.count("steps", steps, least=1)
    require.layers("hidden", hidden)
    require.integer("lanes", 1 if lanes is None else lanes)
    require.number("fitness_offset", fitness_offset, least=-np.inf)
    require.choice("engine", engine, engines.ENGINES)
    flags = dict(averaged=averaged, random_start=random_start, clock=clock, clip_reward=clip_reward)
    for name, value in (flags | {"scale_actions": scale_actions}).items():
        require.flag(name, value)
    if isinstance(env, str):
        env = environments.named(env, backend)
    else:
        env, wrapped = environments.for_one_episode(env)
        steps = int(min(steps, wrapped) if steps is _STEPS else steps)
    require.integer("observations", observations, least=0, most=steps)
    described = descriptors.chosen(env, descriptor, bounds, averaged, feet)
    flat, scaled = policy is None, motors.scaling(env) if scale_actions else lambda action: action
    if policy is None and not scale_actions:
        motors.warn_if_out_of_reach(env)
    policy = _policy(policy, hidden, env.action_size)
    # "xla" computes and returns no more than it ever did, so that its stored runs go on exactly.
    thorough = engine != "xla"

    def watch(state: Any) -> Array:
        parts = jax.tree.leaves(observe(state) if observe else state.obs)
        return parts[0] if len(parts) == 1 else jnp.concatenate([jnp.ravel(x) for x in parts])

    def sense(state: Any, done: Array) -> Array:
        observed = jnp.ravel(watch(state)) if flat else watch(state)
        return jnp.append(observed, 1 - done / steps) if clock else observed

    def earn(state: Any) -> Array:
        earned = reward(state) if reward else state.reward
        earned = jnp.maximum(earned, 0) if clip_reward else earned
        return jnp.where(jnp.isfinite(watch(state)).all(), earned, jnp.nan) if thorough else earned

    @functools.cache
    def seen() -> jax.ShapeDtypeStruct:
        return jax.eval_shape(lambda: sense(env.reset(jax.random.key(0)), jnp.int32(0)))

    def init(key: Array, count: int) -> Tree:
        blank = jnp.zeros((count, *seen().shape))
        return jax.vmap(policy.init)(jax.random.split(key, count), blank)

    def act(genotype: Tree, state: Any, done: Array) -> Array:
        action = policy.apply(genotype, sense(state, done))
        if (shape := getattr(action, "shape", None)) != (env.action_size,):
            raise SettingError("policy", f"must return shape ({env.action_size},), not {shape}.")
        return scaled(action)

    times = np.linspace(0, steps, observations + 1)[1:].astype(int)
    rules = Rules(
        env=env, act=act, reward=earn, descriptor=described, length=steps, watch=watch, times=times
    )
    player = engines.Player(rules, init, engine, lanes, random_start)

    @jax.jit
    def evaluate(key: Array, genotypes: Tree, *, wanted: Array | None = None) -> Evaluation:
        keys = jax.random.split(key, len(jax.tree.leaves(genotypes)[0]))
        ended = player.play(genotypes, keys, wanted)
        found = ended.behaviour / ended.steps[:, None] if described.averaged else ended.behaviour
        extras = {"observations": ended.record} if observations else {}
        if random_start and thorough:
            extras["start"] = keys if keys.ndim == 2 else jax.random.key_data(keys)
        return Evaluation(ended.fitness, found, extras)

    def replay(genotype: Tree, stem: str | Path, extras: Mapping[str, Any] | None = None) -> Path:
        from nichekit_tasks.locomotion import viewer

        if extras and "start" in extras:
            key = jax.random.wrap_key_data(jnp.asarray(extras["start"]))
        else:
            key = jax.random.split(jax.random.key(0), 1)[0]
        return viewer.write(env, player.film(genotype, key), Path(stem).expanduser())

    return Task(
        init=init,
        evaluate=evaluate,
        bounds=described.bounds,
        fitness_offset=0.0 if clip_reward else fitness_offset,
        deterministic=not random_start,
        draw=functools.partial(_draw, env, described) if len(described.labels) == 2 else None,
        replay=replay if hasattr(env, "sys") else None,
    )


def _policy(given: Any, hidden: Sequence[int], actions: int) -> Any:
    from nichekit_tasks.policy import Policy

    if given is None:
        return Policy(tuple(hidden), actions)
    if isinstance(given, type) or not (hasattr(given, "init") and hasattr(given, "apply")):
        raise SettingError(
            "policy", f"must be an instance of a flax.linen module, not {given!r:.60}."
        )
    return given


def _draw(env: Any, described: descriptors.Descriptor, figure: Any, population: Population) -> None:
    from matplotlib.patches import Rectangle

    axes = figure.add_subplot(xlabel=described.labels[0], ylabel=described.labels[1])
    if not described.averaged:  # a map
        for x, y, half_x, half_y in environments.blocks_in(env):
            axes.add_patch(Rectangle((x - half_x, y - half_y), 2 * half_x, 2 * half_y, color="0.8"))
    plots.scatter(axes, population.descriptors, population.fitness, described.bounds)
