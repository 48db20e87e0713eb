"""A leader's `pyomo.gdp` disjunctions and logical constraints, read as rows over binaries.

A row g <= 0 of a disjunct whose indicator is z becomes z·g <= 0, which needs no bound on g. Every logical operator is
a count of its true arguments, and a count that stands inside another gets a binary of its own.
"""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core import expr as ex
from pyomo.core.expr import logical_expr as logic
from pyomo.gdp import Disjunct, Disjunction

from bilevel_toll.core.algebra.expressions import interval, is_number, new_variable, variables_in
from bilevel_toll.core.algebra.rows import Derived, Row
from bilevel_toll.errors import ModelError

LOGICAL = (Disjunction, pyo.LogicalConstraint)
EVERYWHERE = (pyo.Block, Disjunct)  # for `descend_into`, which passes over disjuncts by default


def enclosing_disjunct(component: Any) -> Any | None:
    block = component.parent_block()
    while block is not None and block.ctype is not Disjunct:
        block = block.parent_block()
    return block


class Logic:
    """`rows` state what has been added. `stand_ins` has the Boolean variable or proposition behind each new binary."""

    def __init__(self, parts: dict[type, list[Any]]) -> None:
        """`parts` lists the leader's active components by kind."""
        self.rows: list[Row] = []
        self.stand_ins = ComponentMap()
        self._binaries = ComponentMap()
        for disjunct in parts[Disjunct]:
            if (parent := enclosing_disjunct(disjunct)) is not None:
                self._add(disjunct, -math.inf, disjunct.binary_indicator_var - parent.binary_indicator_var, 0.0)
        for disjunction in parts[Disjunction]:
            chosen = sum(disjunct.binary_indicator_var for disjunct in disjunction.disjuncts)
            parent = enclosing_disjunct(disjunction)
            needed = 1 if parent is None else parent.binary_indicator_var
            self._add(disjunction, 0.0, chosen - needed, 0.0 if disjunction.xor else math.inf)
        for constraint in parts[pyo.LogicalConstraint]:
            self._require(constraint, constraint.expr)

    def _add(self, source: Any, lower: float, body: Any, upper: float) -> None:
        self.rows.append(Row(Derived(source.name), lower, body, upper))

    def _require(self, source: Any, node: Any) -> None:
        if isinstance(node, logic.AndExpression):
            for part in node.args:
                self._require(source, part)
            return
        surplus, lower, upper = self._count(source, node) or (self._truth(source, node) - 1, 0.0, 0.0)
        self.rows += conditional(Row(Derived(source.name), lower, surplus, upper), enclosing_disjunct(source))

    def _count(self, source: Any, node: Any) -> tuple[Any, float, float] | None:
        """A whole-numbered expression, and the limits, each 0 or infinite, within which the operator is true."""
        if isinstance(node, logic.AtLeastExpression | logic.AtMostExpression | logic.ExactlyExpression):
            surplus = sum(self._truth(source, part) for part in node.args[1:]) - node.args[0]
            lower = -math.inf if isinstance(node, logic.AtMostExpression) else 0.0
            return surplus, lower, math.inf if isinstance(node, logic.AtLeastExpression) else 0.0
        if isinstance(node, logic.AndExpression | logic.OrExpression):
            needed = node.nargs() if isinstance(node, logic.AndExpression) else 1
            return sum(self._truth(source, part) for part in node.args) - needed, 0.0, math.inf
        if isinstance(node, logic.ImplicationExpression | logic.EquivalenceExpression | logic.XorExpression):
            first, second = (self._truth(source, part) for part in node.args)
            if isinstance(node, logic.XorExpression):
                return first + second - 1, 0.0, 0.0
            return second - first, 0.0, math.inf if isinstance(node, logic.ImplicationExpression) else 0.0
        return None

    def _truth(self, source: Any, node: Any) -> Any:
        """A linear expression that is 1 where the node is true, and else 0."""
        if type(node) in ex.native_types or not node.is_potentially_variable():
            return int(bool(pyo.value(node)))
        if node.is_variable_type() and node.is_logical_type():
            return self._binary(node)
        if isinstance(node, logic.NotExpression):
            return 1 - self._truth(source, node.args[0])
        if (count := self._count(source, node)) is None:
            raise ModelError(
                f"'{source.name}' uses '{node}', which is not supported in a logical constraint; "
                "put that condition in a Disjunct, and use its indicator_var"
            )
        surplus, lower, upper = count
        if lower < 0:
            return self._is_not_negative(source, -surplus)
        above = 0 if upper > 0 else self._is_not_negative(source, surplus - 1)
        return self._is_not_negative(source, surplus) - above

    def _binary(self, boolean: Any) -> Any:
        if boolean.fixed:
            return int(bool(pyo.value(boolean)))
        if (binary := boolean.get_associated_binary()) is not None:
            return binary
        if boolean not in self._binaries:
            self._binaries[boolean] = self._stand_in(boolean.name, boolean)
        return self._binaries[boolean]

    def _is_not_negative(self, source: Any, surplus: Any) -> Any:
        if is_number(surplus):
            return int(surplus >= 0)
        least, most = interval(surplus)
        if math.isinf(most - least) or not all(variable.is_integer() for variable in variables_in([surplus])):
            raise ModelError(f"a count inside '{source.name}' must be compared with a number or a bounded integer")
        binary = self._stand_in(f"a part of {source.name}", surplus >= 0)
        self._add(source, 0.0, surplus - min(least, 0) * (1 - binary), math.inf)
        self._add(source, -math.inf, surplus + 1 - max(most + 1, 0) * binary, 0.0)
        return binary

    def _stand_in(self, name: str, proposition: Any) -> Any:
        binary = new_variable(name, 0, 1, integer=True)
        self.stand_ins[binary] = proposition
        read_stand_ins(ComponentMap([(binary, proposition)]))
        return binary


def conditional(row: Row, disjunct: Any | None) -> list[Row]:
    """The rows that make a row hold while the disjunct is chosen, or always if there is none."""
    if disjunct is None:
        return [row]
    chosen = disjunct.binary_indicator_var
    if row.is_equality:
        return [Row(row.source, 0.0, chosen * (row.body - row.lower), 0.0)]
    return [Row(row.source, -math.inf, chosen * (sign * (row.body - limit)), 0.0) for sign, limit in row.sides()]


def read_stand_ins(stand_ins: ComponentMap) -> None:
    """Give each binary the present value of what it stands for."""
    for binary, proposition in stand_ins.items():
        truth = proposition.value if proposition.is_variable_type() else proposition(exception=False)
        binary.set_value(None if truth is None else float(truth))


def load_booleans(model: Any, stand_ins: ComponentMap) -> None:
    """Give each Boolean variable the value of its binary."""
    pairs = [(boolean, binary) for binary, boolean in stand_ins.items() if boolean.is_variable_type()]
    for boolean in model.component_data_objects(pyo.BooleanVar, descend_into=EVERYWHERE):
        pairs.append((boolean, boolean.get_associated_binary()))
    for boolean, binary in pairs:
        if binary is not None and binary.value is not None and not boolean.fixed:
            boolean.set_value(binary.value > 0.5)


def drop_logic(clone: Any) -> None:
    """Make plain blocks of a clone's disjuncts, and deactivate its logic, so that rows can be written in its place."""
    for component in list(clone.component_objects(LOGICAL, descend_into=EVERYWHERE)):
        component.deactivate()
    for disjunct in list(clone.component_objects(Disjunct, descend_into=EVERYWHERE)):
        disjunct.parent_block().reclassify_component_type(disjunct, pyo.Block)
