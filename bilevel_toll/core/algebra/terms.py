"""An expression as a weighted sum of terms."""

from collections.abc import Callable, Iterator
from typing import Any

from pyomo.core import expr as ex

from bilevel_toll.core.algebra.expressions import evaluate, is_constant, is_number


def weighted_terms(
    node: Any, whole: Callable[[Any], bool] = lambda _: False, weight: float = 1.0
) -> Iterator[tuple[float, Any]]:
    """A named expression is opened unless it is to be left `whole`."""
    if is_number(node) or not node.is_expression_type():
        yield weight, node
    elif node.is_named_expression_type():
        yield from [(weight, node)] if whole(node) else weighted_terms(node.expr, whole, weight)
    elif isinstance(node, ex.SumExpression):
        for term in node.args:
            yield from weighted_terms(term, whole, weight)
    elif isinstance(node, ex.NegationExpression):
        yield from weighted_terms(node.args[0], whole, -weight)
    elif isinstance(node, ex.ProductExpression) and any(map(is_constant, node.args)):
        factor, term = node.args if is_constant(node.args[0]) else node.args[::-1]
        yield from weighted_terms(term, whole, weight * evaluate(factor))
    elif isinstance(node, ex.DivisionExpression) and is_constant(node.args[1]):
        yield from weighted_terms(node.args[0], whole, weight / evaluate(node.args[1]))
    else:
        yield weight, node


def split_constant(expression: Any) -> tuple[Any, float]:
    """A sum without its terms that are numbers, and the total of those."""
    if not isinstance(expression, ex.SumExpression) or not any(map(is_number, expression.args)):
        return expression, 0.0
    return sum(term for term in expression.args if not is_number(term)), sum(filter(is_number, expression.args))
