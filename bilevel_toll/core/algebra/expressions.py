"""Small questions about Pyomo expressions that every layer asks."""

import math
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.errors import InfeasibleConstraintException, IntervalException
from pyomo.contrib.fbbt.expression_bounds_walker import ExpressionBoundsVisitor
from pyomo.core import expr as ex
from pyomo.repn import generate_standard_repn

from bilevel_toll.core.scaling.factors import INFINITE
from bilevel_toll.errors import ModelError, listing

_WIDEST_SPREAD = 1e4  # a scale stays within this factor of the largest term
_LARGEST_LOG = 600.0
_ADDITIVE = (ex.SumExpression, ex.NegationExpression, ex.AbsExpression)
_SIZES: dict[int, dict[int, float]] = {}  # by the id of a `Var` component, and then of its member


def is_number(node: Any) -> bool:
    return type(node) in ex.native_numeric_types


def is_constant(node: Any) -> bool:
    """Whether an expression has no unfixed variable. Pyomo's own test also accepts 0·x, which may have no value."""
    return is_number(node) or (node.is_fixed() and not variables_in([node]))


def bounds(variable: Any) -> tuple[float, float]:
    """A variable's range, with infinities for missing bounds, and one point if it is fixed."""
    lower, upper = (variable.value, variable.value) if variable.fixed else variable.bounds
    return (
        -math.inf if lower is None or lower <= -INFINITE else float(lower),
        math.inf if upper is None or upper >= INFINITE else float(upper),
    )


def ordinary_size(variable: Any, default: float = 1.0) -> float:
    """The size that a solver's copy of the variable is divided by, as the last analysis found it."""
    sizes = _SIZES.get(id(variable.parent_component()))
    return default if sizes is None else sizes.get(id(variable), default)


def set_size(variable: Any, size: float = 1.0) -> None:
    """Record a variable's ordinary size, for as long as the variable lives."""
    component = variable.parent_component()
    if id(component) not in _SIZES:
        _SIZES[id(component)] = {}
        weakref.finalize(component, _SIZES.pop, id(component))
    _SIZES[id(component)][id(variable)] = size


def new_variable(name: str, lower: float, upper: float, *, integer: bool = False) -> Any:
    """A variable that belongs to no model."""
    variable = pyo.Var(name=name, bounds=(lower, upper), domain=pyo.Integers if integer else pyo.Reals)
    variable.construct()
    return variable


def has_listed_values(variable: Any) -> bool:
    """Whether its domain is neither an interval nor a range of integers. Analysis admits only a finite set then."""
    return not (variable.is_continuous() or variable.is_integer())


def listed_values(variable: Any) -> list[float]:
    """The members of a finite domain that lie within the variable's bounds, in rising order."""
    lower, upper = bounds(variable)
    return sorted(float(member) for member in variable.domain if lower <= member <= upper)


def nearest_allowed(variable: Any, value: float, ends: tuple[float, float] | None = None) -> float:
    """The value in a variable's domain, or between these `ends` of it, that is closest to `value`."""
    lower, upper = ends or bounds(variable)
    value = min(max(value, lower), upper)
    if variable.is_integer():
        value = round(value)
        value += (value < lower - 1e-9) - (value > upper + 1e-9)
    elif not variable.is_continuous():
        value = min(listed_values(variable), key=lambda member: abs(member - value), default=value)
    return float(value)


def variables_in(expressions: Iterable[Any], opaque: Iterable[Any] = ()) -> list[Any]:
    """The unfixed variables of some expressions, each once, in order of appearance.

    The named expressions in `opaque` are not entered.
    """
    found, named, stack = {}, set(map(id, opaque)), list(expressions)[::-1]
    while stack:  # Pyomo's own walker is one shared object, which threads would corrupt
        node = stack.pop()
        if type(node) in ex.native_types:
            continue
        if node.is_variable_type():
            if not node.fixed:
                found[id(node)] = node
        elif node.is_expression_type() and id(node) not in named:
            if node.is_named_expression_type():
                named.add(id(node))
            stack.extend(node.args[::-1])
    return list(found.values())


def substitute(expression: Any, replacements: dict[int, Any]) -> Any:
    """A copy of `expression` in which each variable whose `id` is a key is replaced."""
    return expression if is_number(expression) else ex.replace_expressions(expression, replacements)


def folded(node: Any) -> Any:
    """The same function, with the like terms of each sum collected, so that constants which cancel are gone.

    Named expressions are left whole.
    """
    if is_number(node) or not node.is_expression_type():
        return evaluate(node) if is_constant(node) else node
    if node.is_named_expression_type():
        return node
    if _is_plainly_linear(node):
        return generate_standard_repn(node, quadratic=False).to_expression(sort=False)
    if isinstance(node, ex.SumExpression):
        linear = sum(term for term in node.args if _is_plainly_linear(term))
        return sum((folded(term) for term in node.args if not _is_plainly_linear(term)), folded(linear))
    return node.create_node_with_local_data(tuple(map(folded, node.args)))


def with_formulas(expression: Any, formulas: ComponentMap) -> Any:
    """The expression with formulas in place of some variables, wherever they stand."""
    found = formulas and {id(v): formulas[v] for v in variables_in([expression]) if v in formulas}
    return folded(substitute(expression, found)) if found else expression


def _is_plainly_linear(node: Any) -> bool:
    return is_linear(node) and not _holds_name(node)


def _holds_name(node: Any) -> bool:
    if is_number(node) or not node.is_expression_type():
        return False
    return node.is_named_expression_type() or any(map(_holds_name, node.args))


def is_linear(expression: Any) -> bool:
    return is_number(expression) or expression.polynomial_degree() in (0, 1)


def interval(expression: Any, box: ComponentMap | None = None) -> tuple[float, float]:
    """Proved limits on an expression, from its variables' bounds or their narrower ranges in `box`."""
    if is_number(expression):
        return expression, expression
    if expression.is_variable_type():
        return (box and box.get(expression)) or bounds(expression)
    leaves = ComponentMap((v, (box and box.get(v)) or bounds(v)) for v in variables_in([expression]))
    visitor = ExpressionBoundsVisitor(leaf_bounds=leaves, feasibility_tol=1e-300, use_fixed_var_values_as_bounds=True)
    try:
        lower, upper = visitor.walk_expression(expression)
    except (InfeasibleConstraintException, IntervalException, ArithmeticError, ValueError):
        return -math.inf, math.inf
    return (-math.inf, math.inf) if math.isnan(lower) or math.isnan(upper) else (lower, upper)


def evaluate(expression: Any) -> float:
    """The value of an expression, or NaN outside its domain."""
    try:
        if type(expression) is ex.LinearExpression:
            return float(sum(_term_values(expression)))
        return float(expression if is_number(expression) else expression(exception=False))
    except (ArithmeticError, ValueError, TypeError):
        return math.nan


def _term_values(linear: Any) -> list[float]:
    """The terms of a linear sum. Pyomo's general walker takes several times as long over a dense row."""
    return [
        term.args[0] * term.args[1].value
        if type(term) is ex.MonomialTermExpression and is_number(term.args[0]) and term.args[1].value is not None
        else evaluate(term)
        for term in linear.args
    ]


def largest_term(node: Any) -> float:
    """The largest term of an expression at the present values, which rounding errors are measured against."""
    if is_number(node) or not node.is_expression_type():
        return abs(evaluate(node))
    if type(node) is ex.LinearExpression:
        return float(max(map(abs, _term_values(node)), default=0.0))
    if isinstance(node, ex.SumExpression | ex.NegationExpression) or node.is_named_expression_type():
        return max(map(largest_term, node.args), default=0.0)
    if isinstance(node, ex.ProductExpression):
        return math.prod(map(largest_term, node.args))
    if isinstance(node, ex.DivisionExpression):
        return largest_term(node.args[0]) / (abs(evaluate(node.args[1])) or math.nan)
    return abs(evaluate(node))


def term_sizes(node: Any, size: Callable[[Any], float] = ordinary_size) -> list[float]:
    """How large each term of an expression is when its variables are of ordinary size. Constants are left out."""
    return [term for term in _term_sizes(node, size)[1] if term > 0]


def leading_factor(node: Any) -> float:
    """The ordinary size of an expression's largest term. Multiplying the expression by k multiplies this by |k|."""
    return abs(node) if is_number(node) else _largest(_term_sizes(node, ordinary_size))


def _largest(parts: tuple[float, list[float]]) -> float:
    return max([parts[0], *parts[1]])


def _term_sizes(node: Any, size: Callable[[Any], float]) -> tuple[float, list[float]]:
    """The size of the constant, and those of the other terms."""
    if is_number(node):
        return abs(node), []
    if node.is_variable_type() and not node.fixed:
        return 0.0, [size(node)]
    if not node.is_expression_type():
        return abs(evaluate(node)), []
    parts = [_term_sizes(arg, size) for arg in node.args]
    if not any(terms for _, terms in parts):
        return abs(evaluate(node)), []
    if isinstance(node, _ADDITIVE) or node.is_named_expression_type():
        return max(constant for constant, _ in parts), [term for _, terms in parts for term in terms]
    if isinstance(node, ex.ProductExpression):
        short, long = parts if len(parts[0][1]) < len(parts[1][1]) else parts[::-1]
        factor = _largest(short)
        return short[0] * long[0], [factor * term for term in long[1]] + [long[0] * term for term in short[1]]
    if isinstance(node, ex.DivisionExpression):
        divisor = _largest(parts[1]) or 1.0
        return parts[0][0] / divisor, [term / divisor for term in parts[0][1] or [parts[0][0]]]
    if (isinstance(node, ex.PowExpression) and not parts[1][1]) or node.getname() == "sqrt":
        power = evaluate(node.args[1]) if len(parts) > 1 else 0.5
        bases = parts[0][1] if power > 1 else [_largest(parts[0])]
        return 0.0, [math.exp(min(power * math.log(base), _LARGEST_LOG)) for base in bases if base]
    return 0.0, [1.0]


def typical(sizes: Iterable[float]) -> float:
    """The number to divide by so that some sizes straddle 1."""
    sizes = [size for size in sizes if size > 0]
    return max(math.sqrt(min(sizes)) * math.sqrt(max(sizes)), max(sizes) / _WIDEST_SPREAD) if sizes else 1.0


def scale_of(expression: Any) -> float:
    """The size of an expression's typical term."""
    return typical(term_sizes(expression))


def sole_objective(block: pyo.Block) -> Any | None:
    """The one active objective of a single-level model, if it has one."""
    objectives = list(block.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise ModelError(f"only one objective may be active, but these are: {listing(o.name for o in objectives)}")
    return objectives[0] if objectives else None


def sense_of(objective: Any | None) -> Literal["min", "max"]:
    return "max" if objective is not None and objective.sense == pyo.maximize else "min"


def minimised(objective: Any | None) -> Any:
    """An objective's expression, negated if it is maximised. Every follower's sign is settled here."""
    if objective is None:
        return 0.0
    return -objective.expr if sense_of(objective) == "max" else objective.expr


def load(values: ComponentMap) -> None:
    for variable, value in values.items():
        variable.set_value(value, skip_validation=True)


@contextmanager
def holding(values: ComponentMap) -> Iterator[None]:
    """Give variables some values for a while, and then their old ones back."""
    saved = [(variable, variable.value, variable.stale) for variable in values]
    try:
        load(values)
        yield
    finally:
        for variable, value, stale in saved:
            variable.set_value(value, skip_validation=True)
            variable.stale = stale
