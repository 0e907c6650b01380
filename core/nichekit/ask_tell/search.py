"""`Search`: an `Optimizer`'s fixed settings, its present state, and the one way to change that."""

import math
from dataclasses import replace

import jax
import numpy as np

from nichekit.ask_tell.compiled_steps import CompiledSteps
from nichekit.ask_tell.genotypes import GenotypeConverter
from nichekit.ask_tell.search_state import SearchState
from nichekit.ask_tell.trial_table import TrialTable
from nichekit.config.experiment import Experiment
from nichekit.engine import contracts
from nichekit.engine.types import Tree
from nichekit.files import objects
from nichekit.inputs import rounding
from nichekit.inputs.schema import EvaluationSchema
from nichekit.runs.advice import Adviser
from nichekit.runs.result import Origin, Result, make_result
from nichekit.store.provenance import Provenance


class Search:
    """Other modules work out a new `SearchState` from `state`, and then `commit` it.

    Args:
        experiment: The components and the sizes.
        initial: The first genotypes, in the engine's types.
        user_types: The types that they came in, or None if they are objects.
        least_descriptor_size: The size of a descriptor as far as the bounds show it, or 1.
    """

    def __init__(
        self, experiment: Experiment, initial: Tree, user_types: Tree, least_descriptor_size: int
    ) -> None:
        self.experiment, self.initial = experiment, initial
        self.batch_size, self.operator = experiment.loop.batch_size, experiment.loop.reproduction
        self.operator_learns = contracts.learns(self.operator)
        self.converter = GenotypeConverter(
            initial, user_types, self.operator, experiment.loop.task.space
        )
        self.adviser = Adviser(experiment.loop, experiment.generations)
        self.round_floats = rounding.FloatRounder()
        self._least_descriptor_size = least_descriptor_size
        self._provenance = Provenance.of(experiment)
        trials = TrialTable.of_user(self.converter.within_bounds(initial))
        self._state = SearchState(
            trials, trials.genotype_rows, next_row=trials.size % self.batch_size
        )

    @property
    def state(self) -> SearchState:
        return self._state

    def commit(self, state: SearchState) -> None:
        """Makes this the present state, in one assignment. Nothing else changes the search."""
        before, self._state = self._state, state
        if state.log is not before.log and state.steps and state.steps.holds_objects:
            objects.free_unreferenced((state.loop_state, state.pending_update))

    @property
    def descriptor_size(self) -> int:
        """The size of a descriptor, or the least that it can be while no result has shown it."""
        if self.state.steps and self.state.shapes_fixed:
            return self.state.steps.schema.descriptor_size
        return self._least_descriptor_size

    @property
    def gene_count(self) -> int:
        return sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(self.initial))

    def compile(self, schema: EvaluationSchema, provisional: bool = False) -> CompiledSteps:
        """Makes the steps for evaluations of this schema."""
        first = self.converter.to_engine(self.initial)
        return CompiledSteps(self.experiment, first, schema, provisional)

    def compile_provisional(self) -> CompiledSteps:
        """Makes steps that can breed and count before any result has shown its shapes.

        They have jacobians of zero, so that an operator that follows gradients steps at random.
        """
        size, extras = self._least_descriptor_size, {}
        if not self.converter.are_objects:
            extras["jacobians"] = np.zeros((1 + size, self.gene_count), np.float32)
        return self.compile(EvaluationSchema(size, extras), provisional=True)

    def with_steps(self, state: SearchState) -> SearchState:
        """The state with compiled steps, which are provisional ones if it had none."""
        if state.steps:
            return state
        steps = self.compile_provisional()
        return state._replace(steps=steps, loop_state=steps.first_state())

    def result(self) -> Result:
        """The population and the metrics so far. Something must have been told."""
        state = self.state
        assert state.steps and state.loop_state
        experiment = replace(self.experiment, loop=state.steps.loop)
        names = (
            state.steps.schema.descriptor_names or experiment.loop.task.descriptor_names,
            self.converter.columns,
        )
        origin = Origin.of(experiment, state.steps.program, self._provenance, *names)
        return make_result(experiment, origin, state.loop_state, state.rows, state.history)
