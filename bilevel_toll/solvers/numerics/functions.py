"""Pyomo expressions compiled for many quick calls, with their derivatives."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from bilevel_toll.core.algebra.expressions import is_linear, variables_in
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
        used = Columns([variable for variable in variables_in(expressions) if variable in columns])
        self._size, self.used = len(columns.variables), np.array([columns[v] for v in used.variables], dtype=np.intp)
        self._point, self._weights = casadi.SX.sym("x", self.used.size), casadi.SX.sym("w", len(expressions))
        affine = [used.linear(expression) if is_linear(expression) else None for expression in expressions]
        matrix = used.matrix([{} if form is None else form.terms for form in affine]).tocsc()
        pattern = casadi.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
        constants = casadi.DM([0.0 if form is None else float(form.constant) for form in affine])
        self._formulas = (
            casadi.densify(casadi.mtimes(casadi.DM(pattern, matrix.data), self._point)) + constants
            if affine
            else casadi.SX(0, 1)
        )
        if curved := [index for index, form in enumerate(affine) if form is None]:
            self._formulas[curved] = self._translated([expressions[index] for index in curved], used)
        self._slope = (
            casadi.gradient(casadi.dot(self._weights, self._formulas), self._point) if self.used.size else self._point
        )
        self._values = _Call([self._point], self._formulas)
        self._gradient = _Call([self._point, self._weights], self._slope)

    def _translated(self, expressions: list[Any], used: Columns) -> Any:
        """Term by term, which takes far longer than the one matrix product that serves for all affine expressions."""
        translator = Translator()
        formulas = translator.vector(expressions)
        own = [variable for variable in translator.variables if variable in used]
        others = [leaf for leaf in translator.variables + translator.parameters if leaf not in used]
        symbols = casadi.vertcat(translator.symbols(own), translator.symbols(others))
        values = casadi.vertcat(
            self._point[[used[v] for v in own], 0], casadi.SX([float(leaf.value) for leaf in others])
        )
        return casadi.substitute(formulas, symbols, values) if symbols.numel() else formulas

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
