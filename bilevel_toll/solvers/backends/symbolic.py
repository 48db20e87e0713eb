"""Pyomo expressions as CasADi ones, which give exact sparse derivatives."""

import operator
import threading
from collections.abc import Callable, Iterable
from typing import Any

import casadi
import pyomo.environ as pyo
from pyomo.core import expr as ex

from bilevel_toll.core.algebra.expressions import is_number
from bilevel_toll.errors import ModelError

LOCK = threading.RLock()  # held for all work in CasADi, whose expressions share nodes between threads

_OPERATORS: dict[type, Callable[..., Any]] = {
    ex.SumExpression: lambda *terms: sum(terms),
    ex.ProductExpression: operator.mul,
    ex.DivisionExpression: operator.truediv,
    ex.PowExpression: operator.pow,
    ex.NegationExpression: operator.neg,
}


class Translator(ex.StreamBasedExpressionVisitor):
    """Gives each variable and mutable parameter a symbol, so that their values can change without a new translation."""

    def __init__(self) -> None:
        super().__init__()
        self.variables: list[Any] = []
        self.parameters: list[Any] = []
        self._symbols: dict[int, Any] = {}

    def vector(self, expressions: Iterable[Any]) -> Any:
        return casadi.SX(casadi.vertcat(*(self.walk_expression(expression) for expression in expressions)))

    def symbols(self, leaves: Iterable[Any]) -> Any:
        return casadi.SX(casadi.vertcat(*(self._leaf(leaf) for leaf in leaves)))

    def initializeWalker(self, node: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, node, 0)

    def beforeChild(self, _: Any, child: Any, __: int) -> tuple[bool, Any]:
        if is_number(child):
            return False, float(child)
        if child.is_expression_type():
            return (False, self._symbols[id(child)]) if id(child) in self._symbols else (True, None)
        return False, self._leaf(child)

    def exitNode(self, node: Any, args: list[Any]) -> Any:
        if node.is_named_expression_type():
            self._symbols[id(node)] = args[0]
            return args[0]
        for kind, apply in _OPERATORS.items():
            if isinstance(node, kind):
                return apply(*args)
        name = {"abs": "fabs"}.get(node.getname(), node.getname())
        if not isinstance(node, ex.UnaryFunctionExpression) or not hasattr(casadi, name):
            raise ModelError(f"Ipopt cannot use the function {node.getname()}")
        return getattr(casadi, name)(*args)

    def _leaf(self, leaf: Any) -> Any:
        if not (leaf.is_variable_type() or leaf.is_parameter_type()):
            return float(pyo.value(leaf))
        if id(leaf) not in self._symbols:
            self._symbols[id(leaf)] = casadi.SX.sym("s")
            (self.variables if leaf.is_variable_type() else self.parameters).append(leaf)
        return self._symbols[id(leaf)]
