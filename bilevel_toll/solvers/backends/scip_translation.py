"""A Pyomo model written into SCIP, scaled."""

import math
from typing import Any

import pyomo.environ as pyo
import pyscipopt
from pyomo.common.collections import ComponentMap
from pyomo.core import expr as ex
from pyomo.repn import generate_standard_repn
from pyscipopt.scip import buildGenExprObj

from bilevel_toll.core.algebra.expressions import (
    bounds,
    evaluate,
    holding,
    interval,
    is_constant,
    minimised,
    sole_objective,
    term_sizes,
)
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.errors import ModelError, OutOfTime
from bilevel_toll.solvers.backends.scaled import REMOTE, Scaling
from bilevel_toll.solvers.run import Run

_ORDINARY = 1 / 4, 4
_BEYOND_QUADRATIC = {
    "expr/pow/expandmaxexponent": 1,  # multiplied out, a higher power would lose its curvature and its accuracy
    "presolving/donotaggr": True,  # in SCIP 10, replacing a member of an ordered set can cut off the optimum
    "propagating/obbt/freq": -1,  # and so can tightening bounds by linear programs
}


def ordered_sets(model: Any) -> list[Any]:
    components = model.component_objects(pyo.SOSConstraint, active=True)
    return [members for component in components for members in component.values() if members.active]


class Translation:
    """SCIP minimises the model's cost over `scaling.unit`, in `columns` that are the variables over their sizes.

    A cost below −`horizon` counts as that.
    """

    def __init__(self, model: Any, scip: Any, run: Run, horizon: float = math.inf) -> None:
        self.scip, self.columns, self._curved = scip, ComponentMap(), False
        self._keeps_factors = False
        constraints, objective = list(model.component_data_objects(pyo.Constraint, active=True)), sole_objective(model)
        self.scaling = Scaling(constraints, minimised(objective))
        for constraint, divisor in zip(constraints, self.scaling.divisors.tolist(), strict=True):
            if run.stopped:
                raise OutOfTime
            row = Row.of(constraint, constraint.expr)
            body, constant = self._expression(constraint, row.body, divisor)
            if (limits := _near(row.lower / divisor - constant, row.upper / divisor - constant)) != (None, None):
                scip.addCons(pyscipopt.ExprCons(body, *limits))
        for members in ordered_sets(model):
            if members.level > 2:
                raise ModelError(f"SCIP cannot express '{members.name}', an ordered set of level {members.level}")
            items = list(members.get_items())
            add = scip.addConsSOS1 if members.level == 1 else scip.addConsSOS2
            add([self._column(variable) for variable, _ in items], weights=[weight for _, weight in items])
        total, constant = self._expression(objective, minimised(objective), self.scaling.unit)
        self._cost, self._constant, self.epigraph = minimised(objective), constant, None
        if not isinstance(total, pyscipopt.Expr) or total.degree() > 1 or horizon < math.inf:
            epigraph = scip.addVar(lb=max(-horizon / self.scaling.unit - constant, -scip.infinity()))
            scip.addCons(epigraph >= total)
            total = self.epigraph = epigraph
        scip.setObjective(total + constant)

    def least_gap(self) -> float:
        """The gap that counts as none. Near its feasibility tolerance, spatial branching never ends."""
        smallest = min(term_sizes(self._cost, self.scaling.size), default=0.0) / self.scaling.unit
        return min(max(5e-7 * smallest * self._curved, 1e-8), 1e-6)

    def cost_at(self, values: ComponentMap) -> float:
        """The value of the `epigraph` column at a point."""
        with holding(values):
            return evaluate(self._cost) / self.scaling.unit - self._constant

    def _column(self, variable: Any) -> Any:
        if (column := self.columns.get(variable)) is None:
            (lower, upper), size = bounds(variable), self.scaling.size(variable)
            kind = "B" if variable.is_binary() else "I" if variable.is_integer() else "C"
            column = self.columns[variable] = self.scip.addVar("", kind, *_near(lower / size, upper / size))
        return column

    def _expression(self, component: Any, expression: Any, divisor: float) -> tuple[Any, float]:
        """The expression over `divisor`, as its variable terms and its constant."""
        form, size = generate_standard_repn(expression, quadratic=False), self.scaling.size
        terms = zip(form.linear_coefs, form.linear_vars, strict=True)
        total = pyscipopt.quicksum(float(c) * size(v) / divisor * self._column(v) for c, v in terms)
        if form.is_linear():
            return total, float(form.constant) / divisor
        self._curved = True
        self._keeps_factors = form.nonlinear_expr.polynomial_degree() != 2
        if self._keeps_factors:
            self.scip.setParams(_BEYOND_QUADRATIC)
        try:
            factor, rest = self._split(form.nonlinear_expr)
        except (ArithmeticError, NotImplementedError, TypeError, ValueError) as error:
            raise ModelError(f"SCIP cannot express '{component.name}': {error}") from None
        return total + factor / divisor * rest, float(form.constant) / divisor

    def _split(self, node: Any) -> tuple[float, Any]:
        """A node as a number times an expression of ordinary size, since SCIP gives inner nodes variables too."""
        if is_constant(node):
            return evaluate(node), 1.0
        if node.is_variable_type():
            return self.scaling.size(node), self._column(node)
        parts = [self._split(arg) for arg in node.args]
        (factor, inner), (second_factor, second) = parts[0], parts[-1]
        if node.is_named_expression_type():
            return factor, inner
        if isinstance(node, ex.NegationExpression):
            return -factor, inner
        if isinstance(node, ex.SumExpression):
            common, total = _sum(node, parts)
            return common, buildGenExprObj(total) if self._keeps_factors else total
        if isinstance(node, ex.ProductExpression):
            return factor * second_factor, inner * second
        if isinstance(node, ex.DivisionExpression):
            return factor / second_factor, inner / second
        if isinstance(node, ex.PowExpression) and isinstance(second, float):
            return _power(factor, inner, second_factor * second)
        if isinstance(node, ex.PowExpression):
            if interval(node.args[0])[0] <= 0:  # exp(b·log a) has no value at a = 0, where the power has one
                raise ValueError("the base of a power whose exponent varies needs a positive lower bound")
            return 1.0, pyscipopt.exp(second_factor * second * _log(factor, inner))
        return _function(node.getname(), factor, inner)


def _near(lower: float, upper: float) -> tuple[float | None, float | None]:
    return lower if lower > -REMOTE else None, upper if upper < REMOTE else None


def _sum(node: Any, parts: list[tuple[float, Any]]) -> tuple[float, Any]:
    """A large constant sets the size only if the other terms cannot cancel it."""
    size = max((abs(factor) for factor, inner in parts if not isinstance(inner, float)), default=0.0)
    if max(abs(factor) for factor, _ in parts) > _ORDINARY[1] * size:
        lower, upper = interval(node)
        size = max(size, lower, -upper)
    common = 1.0 if not size or _ORDINARY[0] <= size <= _ORDINARY[1] else 2.0 ** round(math.log2(size))
    return common, pyscipopt.quicksum(factor / common * inner for factor, inner in parts)


def _power(factor: float, inner: Any, power: float) -> tuple[float, Any]:
    return abs(factor) ** power, (inner if factor >= 0 else -inner) ** power


def _log(factor: float, inner: Any) -> Any:
    if isinstance(inner, float):
        return math.log(factor * inner)
    return pyscipopt.log(inner if factor > 0 else -inner) + math.log(abs(factor))


def _function(name: str, factor: float, inner: Any) -> tuple[float, Any]:
    if name == "sqrt":
        return _power(factor, inner, 0.5)
    if name == "abs":
        return abs(factor), abs(inner)
    if name in ("log", "log10"):
        return 1.0 if name == "log" else 1 / math.log(10), _log(factor, inner)
    if name == "tan":
        return 1.0, pyscipopt.sin(factor * inner) / pyscipopt.cos(factor * inner)
    if name in ("exp", "sin", "cos"):
        return 1.0, getattr(pyscipopt, name)(factor * inner)
    raise NotImplementedError(f"it has no function {name}")
