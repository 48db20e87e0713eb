"""Integer programs: the leader over some columns, or over a block's own formulation."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from bilevel_toll.core.abilities.priceable import Column, ColumnCounts, Formulation, Pricing
from bilevel_toll.core.leader.scaled import ScaledLeader
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearProgram, MatrixSolution
from bilevel_toll.solvers.strategies.columns.master import membership
from bilevel_toll.solvers.strategies.columns.own_variables import own_program
from bilevel_toll.solvers.strategies.columns.search import ReplySearch
from bilevel_toll.solvers.strategies.columns.settings import SETTINGS


def over_columns(pricing: Pricing, columns: Iterable[Column], start: ColumnCounts | None) -> Formulation:
    """The replies that are made of these columns and those of `start`."""
    listed = list(dict.fromkeys([*(start or ()), *columns]))
    least, most = np.array([group[1:] for group in pricing.groups], dtype=float).reshape(-1, 2).T
    members = membership(listed, most.size)

    def reply(copies: Floats) -> ColumnCounts:
        return {listed[index]: round(copies[index]) for index in np.flatnonzero(copies > 0.5)}

    point = None if start is None else np.array([start.get(column, 0) for column in listed], dtype=float)
    entries = sparse.csc_array(pricing.entries(listed)) if listed else None
    return Formulation(members, least, most, most @ members, np.ones(len(listed), bool), entries, reply, point)


def program_of(
    leader: ScaledLeader, formulation: Formulation, nodes: int | None, *, relaxed: bool = False
) -> LinearProgram:
    """The program whose columns are the leader's own variables, and then the formulation's."""
    program = own_program(leader, None if nodes is None else {"mip_max_nodes": nodes}, relaxed=relaxed)
    own = sparse.csr_array((formulation.upper.size, program.shape[1]))
    if formulation.most.size:
        outputs, integer = formulation.outputs, formulation.integer & (not relaxed)
        cost = leader.cost[: leader.outputs] @ outputs
        program.add_columns(cost, 0.0, formulation.most, leader.by_output @ outputs, integer=integer)
    program.add_rows(sparse.hstack([own, formulation.matrix]), formulation.lower, formulation.upper)
    return program


def solve_over(search: ReplySearch, formulation: Formulation, run: Run, nodes: int | None = None) -> MatrixSolution:
    """Propose the best reply of a formulation that is found within `nodes`, if given. No bound is recorded."""
    leader, start = search.leader, None
    program = program_of(leader, formulation, nodes or (None if run.options.time_limit else SETTINGS.formulation_nodes))
    program.set_sense("min", leader.offset / leader.scale)  # so that the solver's gap is the model's
    if formulation.start is not None and search.incumbent is not None:
        start = np.append(search.incumbent.own, formulation.start)
    found = program.solve(run, start=start)
    if found.found:
        search.propose(formulation.reply(found.values[leader.cost.size - leader.outputs :]))
    if found.status == "unbounded":
        search.unbounded = search.incumbent is not None
    if found.status == "infeasible":
        return MatrixSolution("infeasible", bound=np.inf)
    bound = None if found.bound is None else found.bound - leader.offset / leader.scale
    return MatrixSolution(found.status, bound=bound)


def solve_formulation(search: ReplySearch) -> None:
    """Solve the block's formulation of all its replies."""
    search.limit(solve_over(search, search.pricing.formulation(search.reply), search.run).bound)
    search.cut_short = "node_limit"
    search.end_round("formulation")
