"""A leader's variable that an equality defines gives way to its formula: a·w + g = b becomes w = (b − g) / a."""

from collections import Counter
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.repn import generate_standard_repn

from bilevel_toll.core.algebra.expressions import bounds, substitute, variables_in
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.reductions.reduction import Reduction, replace_outside_blocks

_FEW_EQUALITIES = 2
_MOST_NAMES = 200  # beyond these, the equalities are a system, which solvers take better as it is


def substitute_definitions(problem: Problem) -> Reduction | None:
    equalities = [row for row in problem.rows if row.is_equality and len(row.variables) > 1]
    equalities = [row for row in equalities if all(v not in problem.pessimistic_variables for v in row.variables)]
    if not equalities:
        return None
    definitions = _Definitions(problem, equalities)
    used = [row for row in equalities if definitions.take(row)]
    formulas = definitions.formulas
    ranges = [Row(variable, bounds(variable)[0], variable, bounds(variable)[1]) for variable in formulas]
    seen_first = sorted(formulas.items(), key=lambda item: item[0] not in problem.block_parameters)
    reduction = Reduction(
        removed=ComponentMap(seen_first),
        rows={row: [] for row in used},
        leader_rows=[row for row in ranges if row.sides()],
    )
    return reduction if used else None


class _Definitions:
    """`formulas` holds each variable that has been solved for, in the variables that are left."""

    def __init__(self, problem: Problem, equalities: list[Row]) -> None:
        self._problem, self.formulas = problem, ComponentMap()
        self._seen = ComponentSet(problem.parameters)
        self._seen_in_algebra = ComponentSet(v for follower in problem.followers for v in follower.parameters)
        self._equalities = Counter(id(variable) for row in equalities for variable in row.variables)
        self._mentioned = ComponentSet()

    def take(self, row: Row) -> bool:
        """Solve the row for a variable, if it singles one out, and say whether it did."""
        body = replace_outside_blocks(row.body, self.formulas)
        if (chosen := self._choose(body)) is None:
            return False
        variable, factor = chosen
        if variable in self._seen:  # it may stand inside a block's named expression, which must then be opened
            rest = substitute(body, {id(variable): 0.0} | {id(v): formula for v, formula in self.formulas.items()})
            self._seen.update(variables_in([body]))
        else:
            rest = replace_outside_blocks(body, ComponentMap([(variable, 0.0)]))
        formula = ComponentMap([(variable, (row.lower - rest) / factor)])
        for other in list(self.formulas) if variable in self._mentioned else ():
            self.formulas[other] = replace_outside_blocks(self.formulas[other], formula)
        self.formulas.update(formula)
        self._mentioned.update(variables_in([body]))
        return True

    def _choose(self, body: Any) -> tuple[Any, float] | None:
        """The variable that is most like a mere name, and its coefficient: one that is unseen, and in few equalities.

        A row that singles none out, such as a fixed total, stays. So does one that would let a follower see a reply.
        """
        problem, form = self._problem, generate_standard_repn(body, quadratic=False)
        is_coupled = any(variable in problem.reply_variables for variable in variables_in([body]))
        barred = ComponentSet(form.nonlinear_vars)
        ranked = []
        for variable, factor in zip(form.linear_vars, form.linear_coefs, strict=True):
            is_own = variable not in problem.reply_variables and variable not in problem.held_variables
            is_free = variable.is_continuous() and variable not in barred and variable not in self.formulas
            if is_own and is_free and not (is_coupled and variable in self._seen):
                ranked.append(((variable in self._seen, self._equalities[id(variable)]), variable, factor))
        least = min((rank for rank, _, _ in ranked), default=None)
        best = [entry for entry in ranked if entry[0] == least]
        if not best or (len(best) > 2 and form.is_linear() and not is_coupled):
            return None
        _, variable, factor = max(best, key=lambda entry: _is_unbounded(entry[1]))
        is_copy = form.is_linear() and len(form.linear_vars) == 2
        if variable in self._seen_in_algebra and not (is_copy or _keeps_its_shape(variable, form)):
            return None
        is_name = self._equalities[id(variable)] <= _FEW_EQUALITIES and len(self.formulas) < _MOST_NAMES
        # Substitution fills rows in. Over a block, every row that goes is one less for a penalty to hold.
        return (variable, factor) if problem.blocks or is_copy or is_name else None


def _keeps_its_shape(variable: Any, form: Any) -> bool:
    """Whether a follower that sees the formula stays as linear and as convex as one that sees the variable."""
    is_whole = all(other is variable or other.is_integer() for other in form.linear_vars)
    return form.is_linear() and (is_whole or not (variable.has_lb() or variable.has_ub()))


def _is_unbounded(variable: Any) -> bool:
    """Whether it has no bound, or only one."""
    return not (variable.has_lb() and variable.has_ub())
