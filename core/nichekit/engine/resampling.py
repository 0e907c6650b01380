"""Lets a `Sampling` evaluate individuals again and choose the parents, for noisy tasks.

With the default sampling, both functions here leave everything as it is.
"""

import functools
from dataclasses import replace

import jax

from nichekit.engine import contracts, encoding, evaluation, keys, require, selection
from nichekit.engine.parts import Parts
from nichekit.engine.types import Merged, Population, State, Tree


def choose_parents(loop: Parts, state: State) -> Population:
    """The individuals that the next generation is bred from. By default they are the survivors."""
    if not loop.sampling.parents:
        return state.population
    key = keys.for_next_generation(state, keys.Use.PARENTS)
    survivors = replace(state.population, encoded=None)
    with contracts.blame(loop.sampling):
        parents = loop.sampling.parents(state.sampling, key, survivors)
        contracts.check_unchanged("parents", survivors, parents)
    if loop.encoder:
        parents = replace(parents, encoded=encoding.encode(loop.encoder, state.encoder, parents))
    return parents


def resample(loop: Parts, state: State, contestants: Merged) -> tuple[State, Merged]:
    """Evaluates again the individuals that the sampling chooses, and has it merge the samples.

    The entrants of `contestants` are the offspring. The sampling returns who competes instead.
    """
    sampling, offspring = loop.sampling, contestants.entrants
    if not sampling.merge:
        return state, contestants
    survivors = replace(contestants.survivors, encoded=None)
    state, sampling_state, fresh = _evaluate_chosen(loop, state, survivors)
    judge_now = functools.partial(judge, loop, state)
    with contracts.blame(sampling):
        merged = Merged(*sampling.merge(sampling_state, survivors, offspring, fresh, judge_now))
        contracts.check_unchanged("state", state.sampling, merged.state)
        contracts.check_unchanged("survivors", survivors, merged.survivors)
        require.integer("The number of entrants", len(merged.entrants.alive), most=loop.batch_size)
    return state, merged


def _evaluate_chosen(
    loop: Parts, state: State, survivors: Population
) -> tuple[State, Tree, Population | None]:
    """Returns the run's state, the sampling's, and the chosen individuals with a new sample."""
    if not loop.sampling.choose:
        return state, state.sampling, None
    with contracts.blame(loop.sampling):
        key = keys.for_next_generation(state, keys.Use.CHOOSE)
        sampling_state, chosen = loop.sampling.choose(state.sampling, key, survivors)

    def evaluate_again() -> Population:
        key = keys.for_next_generation(state, keys.Use.REEVALUATE)
        sample = evaluation.take_sample(loop, loop.task, key, chosen.genotypes, chosen.alive)
        return replace(
            selection.admit(chosen.genotypes, sample),
            ids=chosen.ids,
            born=chosen.born,
            parents=chosen.parents,
            samples=chosen.samples,
        )

    fresh = jax.lax.cond(chosen.alive.any(), evaluate_again, lambda: chosen)
    state, fresh = evaluation.record_samples(loop, state, fresh, chosen.alive)
    return state, sampling_state, fresh


def judge(loop: Parts, state: State, survivors: Population, others: Population) -> Population:
    """Returns `others` as a competition against the survivors would score them. Nothing is kept."""
    size = loop.population_size
    pool = selection.join(survivors, selection.pad(others, loop.batch_size))
    pool = encoding.encode_pool(loop, state, pool)
    key = keys.for_next_generation(state, keys.Use.JUDGE)
    _, pool, _, _ = selection.contest(
        loop.competition, state.competition, key, pool, size, state.generation + 1
    )
    return selection.rows(replace(pool, encoded=None), slice(size, size + len(others.alive)))
