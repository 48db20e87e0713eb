"""Blocks and declared followers behind one face, and the order in which they reply."""

from dataclasses import dataclass
from typing import Any

from pyomo.common.collections import ComponentSet

from bilevel_toll.core.abilities.differentiable import Differentiable, Response
from bilevel_toll.core.abilities.layout import HasDiscreteInputs
from bilevel_toll.core.algebra.confinement import MOST_OPEN_VARIABLES, confined, is_enclosed, open_variables
from bilevel_toll.core.algebra.convexity import poles
from bilevel_toll.core.algebra.expressions import variables_in
from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.core.reformulation.kkt import bound_rows
from bilevel_toll.core.refusal import Refusal, unfit
from bilevel_toll.core.subgames import Subgame
from bilevel_toll.solvers.oracles.declared import DeclaredResponse
from bilevel_toll.solvers.oracles.plain import PlainResponse
from bilevel_toll.solvers.oracles.subgames import SubgameResponse, subgame_parameters
from bilevel_toll.solvers.run import Run


@dataclass(frozen=True, eq=False)
class Oracle:
    """A `follower` whose `outputs` answer its `inputs`, which are expressions in the `parameters`."""

    problem: Problem
    follower: Any
    inputs: list[Any]
    outputs: list[Any]
    parameters: list[Any]

    @property
    def is_declared(self) -> bool:
        return isinstance(self.follower, FollowerProblem)

    @property
    def has_gradient(self) -> bool:
        return self.is_declared or isinstance(self.follower, Differentiable | Subgame)

    def response(self, run: Run) -> Response:
        """A fresh response, which is then kept warm."""
        if isinstance(self.follower, Subgame):
            return SubgameResponse(self.problem, self.follower, self.parameters, is_final=False)
        return self.follower.response(run) if isinstance(self.follower, Differentiable) else self.fresh_response()

    def fresh_response(self) -> DeclaredResponse | PlainResponse | SubgameResponse:
        """A response whose inputs are the `parameters`, and in which a block is solved from scratch."""
        if self.is_declared:
            return DeclaredResponse(self.problem, self.follower)
        kind = SubgameResponse if isinstance(self.follower, Subgame) else PlainResponse
        return kind(self.problem, self.follower, self.parameters)

    def sloped_parameters(self) -> list[Any]:
        """The parameters along which the gradient tells how the reply moves.

        An integer reply is a step function, and so is that of a linear program along its prices. A whole step takes a
        linear program so far that its slope says little.
        """
        follower = self.follower
        if isinstance(follower, Subgame):
            return [variable for variable in self.parameters if variable.is_continuous()]
        if not self.is_declared:
            return self.parameters if self.has_gradient else []
        if all(variable.is_integer() for variable in follower.variables):
            return []
        if not follower.is_linear:
            return self.parameters
        limits = (row.body for row, form in follower.forms.items() if not form.is_numeric)
        return [v for v in (self.parameters if follower.duals else variables_in(limits)) if v.is_continuous()]

    def rigid_parameters(self) -> list[Any]:
        """The parameters at whose fractional values there may be no reply."""
        if isinstance(self.follower, HasDiscreteInputs):
            return variables_in(self.inputs[position] for position in self.follower.discrete_inputs())
        return [] if self.is_declared or self.has_gradient else self.parameters


def oracles_of(problem: Problem) -> list[Oracle]:
    """The blocks, and then the declared followers. Their outputs, in that order, are `problem.leader.outputs`."""
    oracles = []
    for block, inputs in zip(problem.blocks, problem.inputs, strict=True):
        parameters = subgame_parameters(problem, block, inputs) if isinstance(block, Subgame) else variables_in(inputs)
        oracles.append(
            Oracle(
                problem, block, inputs if isinstance(block, Differentiable) else parameters, block.outputs(), parameters
            )
        )
    for follower in problem.followers:
        outputs = [*follower.variables, *follower.duals.values()]
        oracles.append(Oracle(problem, follower, follower.parameters, outputs, follower.parameters))
    return oracles


def unsloped_variables(problem: Problem) -> ComponentSet:
    """The leader's variables that some follower sees, but along which no gradient tells how a reply moves."""
    sloped = ComponentSet(variable for oracle in oracles_of(problem) for variable in oracle.sloped_parameters())
    return ComponentSet(v for v in problem.leader_variables if v in problem.parameters and v not in sloped)


def oracle_refusal(problem: Problem) -> Refusal | None:
    """Why some follower's reply could not be found and checked, or None."""
    for follower in problem.followers:
        if follower in problem.nonconvex and (obstacle := global_obstacle(problem, follower)):
            return with_its_reason(problem, follower, obstacle)
        if follower.pessimistic and not (follower.is_linear or all(v.is_integer() for v in follower.variables)):
            return unfit(follower, "is pessimistic, and neither linear nor wholly integer")
        if follower.duals and (follower.has_integers or follower.pessimistic):
            return Refusal(f"the leader uses a dual of '{follower.name}', which is integer or pessimistic", follower)
    for follower in problem.followers:
        if any(variable in problem.pessimistic_variables for variable in follower.parameters):
            return Refusal(f"'{follower.name}' depends on a pessimistic follower's variables", follower)
    return None


def global_obstacle(problem: Problem, follower: FollowerProblem) -> str | None:
    """What keeps a follower from being solved globally at a given decision, or None."""
    if follower.duals:
        return f"so the duals of '{follower.name}' have no meaning"
    if (variable := _unconfined_variable(problem, follower)) is not None:
        return f"a global solve needs bounds on '{variable.name}'"
    for name, part in follower.curved_parts.items():
        if any(map(follower.view.involves, poles(part, problem.tight_box))):
            return f"'{name}' is not proved finite within its variables' bounds"
    return None


def _unconfined_variable(problem: Problem, follower: FollowerProblem) -> Any | None:
    """One of the follower's variables along which a best reply might have to be sought without end."""
    if not open_variables(follower.variables, problem.box):
        return None
    count, rows = len(follower.variables), [*follower.rows, *follower.domain]
    if count <= MOST_OPEN_VARIABLES and is_enclosed(follower.forms | bound_rows(follower), count):
        return None
    box = confined(follower.variables, follower.cost, rows, problem.tight_box)
    return next(iter(open_variables(follower.variables, box)), None)


def with_its_reason(problem: Problem, follower: FollowerProblem, obstacle: str) -> Refusal:
    """An obstacle to a global solve, after the reason why the follower needs one."""
    reason = problem.nonconvex.get(follower) or Refusal(f"'{follower.name}' has no exact KKT conditions", follower)
    return Refusal(f"{reason}, and {obstacle}", reason.component)
