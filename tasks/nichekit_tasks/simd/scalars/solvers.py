"""Translates Cholesky and triangular solves, which simulators in joint coordinates need."""

import math
from typing import Any

import numpy as np

from nichekit_tasks.simd.scalars.values import Nodes, Rule, map_elements


def _cholesky(equation: Any, matrices: Nodes) -> Nodes:
    size, graph = matrices.shape[-1], matrices.flat[0].graph
    factors = np.full(matrices.shape, graph.number(0.0), object)
    for position in np.ndindex(matrices.shape[:-2]):
        matrix, factor, definite = matrices[position], factors[position], graph.number(-1)
        for row, column in zip(*np.tril_indices(size), strict=True):
            rest = matrix[row, column] - sum(factor[row, :column] * factor[column, :column])
            if row == column:
                definite &= ~(rest <= 0)  # a NaN spoils only the rows from its own on
            factor[row, column] = (
                rest.apply("sqrt") if row == column else rest / factor[column, column]
            )
        lower = np.tril_indices(size)
        factor[lower] = map_elements(definite.choose, factor[lower], math.nan)
    return factors


def _triangular_solve(equation: Any, matrices: Nodes, sides: Nodes) -> Nodes:
    params = equation.params
    vector = sides.ndim < matrices.ndim
    sides = np.expand_dims(sides, -1 if params["left_side"] else -2) if vector else sides
    # x a = b is a' x' = b'.
    transposed = params["transpose_a"] == params["left_side"]
    matrices = matrices.swapaxes(-1, -2) if transposed else matrices
    solved = (sides if params["left_side"] else sides.swapaxes(-1, -2)).copy()
    order = range(matrices.shape[-1])[:: 1 if params["lower"] != transposed else -1]
    for done, row in enumerate(order):
        for earlier in order[:done]:
            solved[..., row, :] -= matrices[..., row, earlier, None] * solved[..., earlier, :]
        if not params["unit_diagonal"]:
            solved[..., row, :] /= matrices[..., row, row, None]
    solved = solved if params["left_side"] else solved.swapaxes(-1, -2)
    return solved.reshape(equation.outvars[0].aval.shape)


RULES: dict[str, Rule] = {"cholesky": _cholesky, "triangular_solve": _triangular_solve}
