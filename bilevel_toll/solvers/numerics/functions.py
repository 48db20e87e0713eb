"""Pyomo expressions compiled for many quick calls, with their derivatives."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from bilevel_toll.core.algebra.linear import Columns
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.backends.symbolic import LOCK, Translator


class _Call:
    """A CasADi function that reads and writes arrays in place. Converting them would cost more than the call."""

    def __init__(self, arguments: list[Any], result: Any) -> None:
        with LOCK:
            self._function = casadi.Function("call", arguments, [casadi.densify(result)])
            self._buffer, self._evaluate = self._function.buffer()
        self._arguments, self._result = [np.zeros(part.numel()) for part in arguments], np.zeros(result.numel())
        for index, argument in enumerate(self._arguments):
            self._buffer.set_arg(index, argument.data)
        self._buffer.set_res(0, self._result.data)

    def __call__(self, *arguments: Floats) -> Floats:
        for place, argument in zip(self._arguments, arguments, strict=True):
            place[:] = argument
        with LOCK:
            self._evaluate()
        return self._result.copy()


class SmoothFunctions:
    """Expressions as functions of `variables`, which cost nothing unless they occur. All else keeps its value."""

    def __init__(self, expressions: list[Any], variables: Sequence[Any] | Columns) -> None:
        self._jacobians: dict[int, tuple[_Call, Any]] = {}
        with LOCK:
            self._compile(expressions, variables if isinstance(variables, Columns) else Columns(variables))

    def _compile(self, expressions: list[Any], columns: Columns) -> None:
        translator = Translator()
        self._size, self._formulas = len(columns.variables), translator.vector(expressions)
        if others := [leaf for leaf in translator.variables + translator.parameters if leaf not in columns]:
            constants = casadi.SX([float(leaf.value) for leaf in others])
            self._formulas = casadi.substitute(self._formulas, translator.symbols(others), constants)
        used = [variable for variable in translator.variables if variable in columns]
        self.used = np.array([columns[variable] for variable in used], dtype=np.intp)
        self._point, self._weights = translator.symbols(used), casadi.SX.sym("w", len(expressions))
        self._slope = casadi.gradient(casadi.dot(self._weights, self._formulas), self._point) if used else self._point
        self._values = _Call([self._point], self._formulas)
        self._gradient = _Call([self._point, self._weights], self._slope)

    def values(self, point: Floats) -> Floats:
        return self._values(point[self.used])

    def gradient(self, point: Floats, weights: Floats) -> Floats:
        """The gradient of the expressions' weighted sum."""
        gradient = np.zeros(self._size)
        gradient[self.used] = finite(self._gradient(point[self.used], weights))
        return gradient

    def jacobian(self, point: Floats, first: int = 0) -> sparse.csr_array:
        """The derivatives of each expression from the `first` on."""
        shape = self._formulas.numel() - first, self._size
        if not (shape[0] and self.used.size):
            return sparse.csr_array(shape)
        if first not in self._jacobians:
            with LOCK:
                matrix = casadi.jacobian(self._formulas[first:], self._point)
                rows, columns = (np.array(part, dtype=np.intp) for part in matrix.sparsity().get_triplet())
                self._jacobians[first] = _Call([self._point], matrix.nz[:]), (rows, self.used[columns])
        entries, places = self._jacobians[first]
        return sparse.csr_array((finite(entries(point[self.used])), places), shape=shape)

    def along(self, point: Floats, weights: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """The expressions' rates along each row of `directions`, and their weighted sum's Hessian between those rows.

        The directions have a column for each of the variables in `used`.
        """
        point, count = point[self.used], weights.size
        changes = finite(np.array([self._change(point, weights, direction) for direction in directions]))
        return changes[:, :count], changes[:, count:] @ directions.T

    @cached_property
    def _change(self) -> _Call:
        with LOCK:
            direction = casadi.SX.sym("d", self.used.size)
            change = casadi.jtimes(casadi.vertcat(self._formulas, self._slope), self._point, direction)
            return _Call([self._point, self._weights, direction], change)


def finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)
