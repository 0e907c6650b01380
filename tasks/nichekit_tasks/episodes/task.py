"""Defines `episode_task`, which makes a task from the `reset` and `step` of a JAX environment."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Evaluation, Task, require
from nichekit.kit import Tree
from nichekit.require import SettingError
from nichekit_tasks.episodes.controller import Controller, policy_module
from nichekit_tasks.episodes.environment import Environment, Reader, field_reader
from nichekit_tasks.episodes.player import ENGINES, Player
from nichekit_tasks.episodes.replays import Replay
from nichekit_tasks.episodes.rules import Descriptor, Rules
from nichekit_tasks.recorded_arguments import records_arguments


@records_arguments
def episode_task(
    reset: Callable[[Array], Any],
    step: Callable[..., Any],
    descriptor: Callable[[Any], Any] | Sequence[int],
    *,
    actions: int | None = None,
    discrete: bool = False,
    steps: int = 1000,
    policy: Any = None,
    hidden: Sequence[int] = (16,),
    observe: Callable[[Any], Any] | None = None,
    reward: Callable[[Any], Array] | None = None,
    done: Callable[[Any], Array] | None = None,
    to_action: Callable[[Array], Any] | None = None,
    averaged: bool = False,
    bounds: tuple[Any, Any] | None = None,
    fitness_offset: float = 0.0,
    random_start: bool = False,
    clock: bool = False,
    clip_reward: bool = False,
    observations: int = 0,
    engine: str = "auto",
    lanes: int | None = None,
    frame: Callable[[Any], Array] | None = None,
    show: Callable[[np.ndarray, Path], Path] | None = None,
    lengths: bool = False,
) -> Task:
    """Any JAX environment. When an episode ends, its reward stops and its descriptor freezes.

    Args:
        reset: From a key to the first state, which may be any pytree.
        step: `(state, action)` to the next state. If it also has a parameter named `key` or
            `rng`, in any place, that gets a fresh key in each step.
        descriptor: From a state to a vector, or the indices of some entries of the observation.
        actions: How many numbers the policy outputs. The default policy's outputs lie in -1..1.
        discrete: Whether the action is the index of the policy's largest output. The outputs are
            then unbounded.
        steps: The episode's greatest length.
        policy: A Flax module from the observation to the outputs. Its variables are the genotype.
        hidden: The sizes of the hidden layers of the default policy, an MLP.
        observe: From a state to what the policy sees. By default the state's `obs`, which may be
            an attribute or an entry. A pytree is joined into one vector,
            a dict in the order of its sorted keys.
        reward: From the state after a step to its reward. By default the state's `reward`.
        done: From that state to whether the episode has ended. By default the state's `done`.
        to_action: From the policy's action to what `step` takes, if that differs.
        averaged: Whether the descriptor is its mean over the episode, or its last value.
        bounds: The descriptor's `(low, high)`.
        fitness_offset: Added to fitness in the QD score. Make it at least minus the worst fitness.
        random_start: Gives each episode a key of its own, which makes the task noisy. Otherwise
            all episodes have the same first state and the same keys.
        clock: Whether the policy also sees the share of the episode that remains.
        clip_reward: Whether a step's negative reward counts as 0. The offset is then 0 too.
        observations: How many evenly spaced observations to return for an encoder.
        engine: `"simd"`, `"xla"`, or `"auto"`, which uses the SIMD engine wherever it pays.
        lanes: How many episodes advance together in XLA on a CPU. By default 32.
        frame: From a state to an array, for a replay. By default the observation.
        show: `(frames, stem)` writes a replay and returns its path. By default, a `.npy` file.
        lengths: Whether to return each episode's number of steps, as the extra `episode_length`.
    """
    require.count("steps", steps, least=1)
    require.integer("lanes", 1 if lanes is None else lanes)
    require.integer("observations", observations, least=0, most=steps)
    require.number("fitness_offset", fitness_offset, least=-np.inf)
    require.choice("engine", engine, ENGINES)
    flags = dict(averaged=averaged, random_start=random_start, clock=clock, clip_reward=clip_reward)
    for name, value in (flags | {"discrete": discrete, "lengths": lengths}).items():
        require.flag(name, value)
    functions = dict(
        observe=observe, reward=reward, done=done, to_action=to_action, frame=frame, show=show
    )
    for name, function in functions.items():
        if not (function is None or callable(function)):
            raise SettingError(name, f"must be a function, not {function!r:.60}.")
    if to_action is jnp.argmax:
        discrete, to_action = True, None
    environment, convert = Environment(reset, step), to_action or (lambda action: action)
    controller = Controller(
        module=policy_module(policy, hidden, actions, discrete),
        environment=environment,
        observe=observe or field_reader("obs", "observe"),
        to_action=(lambda scores: convert(scores.argmax())) if discrete else convert,
        actions=actions,
        flat=policy is None,
        clock=steps if clock else 0,
    )
    describe, watch = (
        _descriptor_function(descriptor, controller.observation),
        controller.observation,
    )
    # A thorough task checks that observations are finite, and returns the extra "start". The engine
    # "xla" does neither, because its stored runs were made without them and must go on exactly.
    thorough = engine != "xla"

    def step_reward(state: Any) -> Array:
        earned = _read_scalar("reward", reward, state).astype(float)
        earned = jnp.maximum(earned, 0) if clip_reward else earned
        if not thorough:
            return earned
        return jnp.where(jnp.isfinite(watch(state)).all(), earned, jnp.nan)

    # The rules' state is the pair that `Environment` carries: the user's state, and a key.
    rules = Rules(
        reset=environment.reset,
        sense=lambda pair, steps_taken: controller.policy_input(watch(pair[0]), steps_taken),
        policy=controller,
        advance=lambda pair, action: environment.step(pair, controller.to_action(action)),
        done=lambda pair: _read_scalar("done", done, pair[0]),
        reward=lambda pair: step_reward(pair[0]),
        descriptor=Descriptor(lambda pair: describe(pair[0]), averaged, bounds),
        length=steps,
        watch=lambda pair: watch(pair[0]),
        times=np.linspace(0, steps, observations + 1)[1:].astype(int),
    )
    player = Player(
        rules,
        controller.sample,
        lambda pair: (frame or watch)(pair[0]),
        engine,
        lanes,
        random_start,
    )

    @functools.partial(jax.jit, static_argnames="transitions")
    def evaluate(
        key: Array, genotypes: Tree, *, wanted: Array | None = None, transitions: bool = False
    ) -> Evaluation:
        keys = jax.random.split(key, len(jax.tree.leaves(genotypes)[0]))
        ended, recorded = player.play(genotypes, keys, wanted, transitions)
        descriptors = ended.behaviour / ended.steps[:, None] if averaged else ended.behaviour
        extras: dict[str, Tree] = {"observations": ended.snapshots} if observations else {}
        if random_start and thorough:
            extras["start"] = keys if keys.ndim == 2 else jax.random.key_data(keys)
        if lengths:
            extras["episode_length"] = ended.steps.astype(float)  # so that samples have a mean
        if recorded:
            extras["transitions"] = recorded
        return Evaluation(ended.fitness, descriptors, extras)

    return Task(
        init=controller.sample,
        evaluate=evaluate,
        bounds=bounds,
        fitness_offset=0.0 if clip_reward else fitness_offset,
        deterministic=not random_start,
        hints={"added_extras": ("episode_length",)} if lengths else {},
        replay=Replay(player, show),
        policy=controller,
    )


def _read_scalar(name: str, read: Reader | None, state: Any) -> Array:
    """Reads one number from a state with `read`, or by default from the state's field `name`."""
    value = jnp.asarray((read or field_reader(name, name))(state))
    if value.size != 1:
        raise SettingError(name, f"must be one number, not of shape {value.shape}.")
    return value.reshape(())


def _descriptor_function(descriptor: Any, watch: Reader) -> Reader:
    """Turns the setting `descriptor` into a function from a state to a vector."""
    if callable(descriptor):
        return lambda state: jnp.asarray(descriptor(state), float).ravel()
    if not isinstance(descriptor, list | tuple) or not descriptor:
        raise SettingError(
            "descriptor",
            "must be a function, or places in the observation such as (0, 1), "
            f"not {descriptor!r:.60}.",
        )

    def pick_entries(state: Any) -> Array:
        observation = jnp.ravel(watch(state))
        for index in descriptor:
            require.integer("descriptor", index, least=-len(observation), most=len(observation) - 1)
        return observation[np.array(descriptor)].astype(float)

    return pick_entries
