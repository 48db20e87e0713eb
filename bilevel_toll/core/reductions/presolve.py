"""The chain of reductions, and the equivalent problems along it.

To teach every strategy a new spelling, write a function that returns a `Reduction`, and add it to `SPELLINGS`.
"""

from collections.abc import Callable
from dataclasses import replace

from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import minimised, ordinary_size, set_size
from bilevel_toll.core.algebra.rows import Complement
from bilevel_toll.core.problem import FollowerProblem, Problem, unit_of
from bilevel_toll.core.reductions.absolute_values import lift_absolute_values
from bilevel_toll.core.reductions.definitions import substitute_definitions
from bilevel_toll.core.reductions.digits import split_digits
from bilevel_toll.core.reductions.epigraphs import close_epigraphs
from bilevel_toll.core.reductions.finite_sets import number_finite_sets
from bilevel_toll.core.reductions.indicators import linearise_indicators
from bilevel_toll.core.reductions.mirrors import mirror_variables
from bilevel_toll.core.reductions.norms import square_norms
from bilevel_toll.core.reductions.origins import move_origins
from bilevel_toll.core.reductions.reduction import Reduction
from bilevel_toll.core.scaling.sizes import sizes_at

Finder = Callable[[Problem], Reduction | None]

CONDITIONING: tuple[Finder, ...] = (number_finite_sets, move_origins, lift_absolute_values, split_digits)
SPELLINGS: tuple[Finder, ...] = (
    substitute_definitions,
    close_epigraphs,
    linearise_indicators,
    square_norms,
    mirror_variables,
)
LITERAL: tuple[Finder, ...] = (number_finite_sets, lift_absolute_values, linearise_indicators, square_norms)
_TOO_COARSE = 1000  # a size, or the objective's unit, this many times what an answer supports has misled the solvers


class Presolve:
    """One problem in three equivalent forms, which are one object where no reduction applies.

    Attributes:
        stated: As the user wrote it.
        conditioned: With every row kept, in numbers that solvers can resolve. The certificate judges this form.
        reduced: In its plainest spelling too. The strategies read this form.
    """

    def __init__(
        self, stated: Problem, check_time: Callable[[], None] = lambda: None, *, is_literal: bool = False
    ) -> None:
        """With `is_literal` only the `LITERAL` reductions run, which leave the rest of the user's components alone."""
        self._problems: list[Problem] = [stated]
        self._reductions: list[Reduction] = []
        self.conditioned = self._extend(LITERAL if is_literal else CONDITIONING, check_time)
        self.reduced = self.conditioned if is_literal else self._respell(check_time)
        for block, inputs in zip(self.reduced.blocks, self.reduced.inputs, strict=True):
            block.check_inputs(inputs)

    @property
    def stated(self) -> Problem:
        return self._problems[0]

    def completed(self, values: ComponentMap, problem: Problem) -> ComponentMap:
        """Values for the variables of every form, given those for one of them."""
        if not self._reductions:
            return values
        position = self._problems.index(problem)
        values = ComponentMap((variable, values[variable]) for variable in problem.variables)
        for reduction in reversed(self._reductions[:position]):
            reduction.invert(values)
        for reduction in self._reductions[position:]:
            reduction.forward(values)
        return values

    def resize(self, answer: ComponentMap) -> bool:
        """Adopt the sizes that an answer supports if the present ones are far larger, and say whether they were."""
        problem = self.conditioned
        if not (smaller := sizes_at(problem, answer)):
            return False
        unit = unit_of(problem.restated(minimised(problem.objective)), lambda v: smaller.get(v) or ordinary_size(v))
        ratios = [problem.unit / unit, *(ordinary_size(variable) / size for variable, size in smaller.items())]
        if max(ratios) < _TOO_COARSE:
            return False
        for variable, size in smaller.items():
            set_size(variable, size)
        position = self._problems.index(problem)
        self.conditioned = _read_again(problem)
        self._problems[position:], self._reductions[position:] = [self.conditioned], []
        self.reduced = self._respell(lambda: None)
        return True

    def _respell(self, check_time: Callable[[], None]) -> Problem:
        """A formula that has taken a variable's place can leave a row of long integers."""
        if not (self.conditioned.followers or self.conditioned.blocks):
            return self._extend((linearise_indicators,), check_time)  # only solvers will read it, in its own variables
        respelt = self._extend(SPELLINGS, check_time)
        return respelt if respelt is self.conditioned else self._extend((split_digits,), check_time)

    def _extend(self, finders: tuple[Finder, ...], check_time: Callable[[], None]) -> Problem:
        for find in finders:
            if (reduction := find(self._problems[-1])) is not None:
                self._problems.append(reduction.apply(self._problems[-1], check_time))
                self._reductions.append(reduction)
        return self._problems[-1]


def _read_again(problem: Problem) -> Problem:
    """The same problem, without the scales that it had found from its variables' old sizes."""
    followers = [
        FollowerProblem(follower.block, follower.objective, [replace(row) for row in follower.rows], follower.variables)
        for follower in problem.followers
    ]
    pairs = [Complement(replace(pair.row), pair.force) for pair in problem.complements]
    return replace(problem, rows=[replace(row) for row in problem.rows], complements=pairs, followers=followers)
