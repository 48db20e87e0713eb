"""One player's own bilevel problem, as a model that is built once and solved at many decisions of the others."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet

from bilevel_toll.core.algebra.expressions import load, minimised, nearest_allowed, substitute, variables_in
from bilevel_toll.core.algebra.rows import Row, between
from bilevel_toll.core.checking.certificate import Checked
from bilevel_toll.core.disjunctions import EVERYWHERE, drop_logic
from bilevel_toll.core.reformulation.cloning import add_block
from bilevel_toll.core.result import Result
from bilevel_toll.core.subgames import own_objectives, players_within
from bilevel_toll.errors import ModelError
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.selection import solve_within
from bilevel_toll.solvers.strategy import check_stated
from bilevel_toll.solvers.subgames.reading import read

_LEAST_SEARCH = 1.0  # seconds


class Outcome(NamedTuple):
    """A solve's `result`. If that is verified, `values` are for the user's variables that were free in it."""

    result: Result
    values: ComponentMap

    @property
    def is_searched(self) -> bool:
        """Whether it has an answer that is more than the start, at which a solve with no time would stay."""
        result = self.result
        has_had_time = result.seconds >= _LEAST_SEARCH and bool(result.history)
        return result.verified and (result.stop_reason == "converged" or has_had_time)

    @property
    def cost(self) -> float:
        """The objective, as if minimised."""
        assert self.result.objective is not None
        return -self.result.objective if self.result.sense == "max" else self.result.objective


class PlayerModel:
    """A clone of the user's model, in which one `player` leads the `followers`, and nobody else has rows or a cost.

    Attributes:
        problem: The clone as it was first read, with the others' variables free. Those are its `given`.
        given: The user's variables that others choose.
        free: The user's variables that this player or its followers choose.
    """

    def __init__(self, model: Any, player: Any, followers: Sequence[Any]) -> None:
        self.name, self._twins = player.name, dict[Any, Any]()
        self._model = model.clone(self._twins)
        own, kept = self._twins[id(player)], [self._twins[id(follower)] for follower in followers]
        drop_logic(self._model)  # only the outermost leader has any
        _silence(self._model, own, kept)
        if not own_objectives(own):
            raise ModelError(f"'{player.name}' has no active objective")
        problem = read(self._model)
        users = model.component_data_objects(pyo.Var, descend_into=EVERYWHERE)
        self._users = {id(self._twins[id(v)]): v for v in users if id(v) in self._twins}
        chosen = ComponentSet(v for block in (own, *kept) for v in block.component_data_objects(pyo.Var))
        self.problem = replace(problem, given=[variable for variable in problem.variables if variable not in chosen])
        self.given = [self.user(variable) for variable in self.problem.given]
        self.free = [self.user(variable) for variable in problem.variables if variable in chosen]

    def twin(self, variable: Any) -> Any:
        return self._twins[id(variable)]

    def user(self, twin: Any) -> Any:
        return self._users[id(twin)]

    def for_user(self, expression: Any) -> Any:
        """An expression of the clone, in the user's variables."""
        return substitute(expression, self._users)

    def solve(self, values: ComponentMap, run: Run, held: Sequence[Any] = ()) -> Outcome:
        """Solve with the `given` and `held` variables at these values. Any other values are a start."""
        with self._fixing(values, [*self.given, *held]):
            result = solve_within(self._model, run, is_part=True)
        found = ((variable, self.twin(variable).value) for variable in self.free if result.verified)
        return Outcome(result, ComponentMap((v, nearest_allowed(v, 0.0) if x is None else x) for v, x in found))

    def check(self, values: ComponentMap, run: Run) -> Checked:
        """The certificate's verdict on this player's rows and its followers' replies, with the user's variables."""
        with self._fixing(values, self.given):
            problem = read(self._model)
            checked = check_stated(problem, ComponentMap((v, v.value) for v in problem.variables), run)
        return replace(checked, values=ComponentMap((self.user(v), checked.values[v]) for v in problem.variables))

    @contextmanager
    def aiming_at(self, goal: Any, rows: list[Row], most_cost: float) -> Iterator[None]:
        """For a while, minimise another `goal` under further rows, at a cost of its own of no more than `most_cost`.

        They are in the user's variables. Those that are not `free` count as their present values.
        """
        objective, block = self.problem.objective, add_block(self._model, "ties")
        assert objective is not None
        leaves = {id(v): v.value for v in variables_in([goal, *(row.body for row in rows)])}
        leaves |= {id(variable): self.twin(variable) for variable in self.free}
        block.goal, block.rows = pyo.Objective(expr=substitute(goal, leaves)), pyo.ConstraintList()
        block.rows.add(between(-math.inf, minimised(objective), most_cost))
        for row in rows:
            block.rows.add(between(row.lower, substitute(row.body, leaves), row.upper))
        objective.deactivate()
        try:
            yield
        finally:
            objective.activate()
            self._model.del_component(block)

    @contextmanager
    def _fixing(self, values: ComponentMap, fixed: list[Any]) -> Iterator[None]:
        load(ComponentMap((self.twin(v), values[v]) for v in (*self.given, *self.free) if v in values))
        twins = [self.twin(variable) for variable in fixed]
        for twin in twins:
            twin.fix()
        try:
            yield
        finally:
            for twin in twins:
                twin.unfix()


def _silence(model: Any, player: Any, followers: list[Any]) -> None:
    """Make `player` part of the model's own level, and take away the rows and costs of all others but `followers`."""
    others = [block for block in players_within(model) if block is not player]
    speaking = {block for root in (player, *followers) for block in root.block_data_objects()}
    for block in model.block_data_objects(active=True):
        if block in speaking:
            continue
        for component in block.component_objects(active=True, descend_into=False):
            if component.ctype is not pyo.Block and hasattr(component, "deactivate") and not component.is_reference():
                component.deactivate()
    for block in (player, *(other for other in others if other not in speaking)):
        block._reformulated = True
