"""The tables of an answer to a model that a user wrote."""

import pandas as pd
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import evaluate, holding
from bilevel_toll.core.problem import Problem


def answer_tables(problem: Problem, values: ComponentMap) -> dict[str, pd.DataFrame]:
    """The players inside a subgame join the other variables and followers. Several blocks' tables get their names."""
    blocks = [block for block in problem.blocks if block not in problem.subgames]
    blocks += [block for subgame in problem.subgames for block in subgame.blocks]
    with holding(values):
        tables = {"variables": _variables(problem)}
        if problem.followers:
            replies = [(f.name, f.kind, evaluate(f.objective.expr)) for f in problem.followers]
            tables["followers"] = pd.DataFrame(replies, columns=["follower", "kind", "objective"])
        for name, table in (item for subgame in problem.subgames for item in subgame.tables().items()):
            tables[name] = pd.concat([tables[name], table], ignore_index=True) if len(tables.get(name, ())) else table
        for block in blocks:
            prefix = f"{block.name}." if len(blocks) > 1 else ""
            tables |= {prefix + name: table for name, table in block.tables().items()}
    return tables


def _variables(problem: Problem) -> pd.DataFrame:
    owners = {id(v): f.name for f in problem.followers for v in (*f.variables, *f.duals.values())}
    names = {id(dual): f"dual({row.name})" for f in problem.followers for row, dual in f.duals.items()}
    unlisted = {id(variable) for block in problem.blocks for variable in block.outputs()}
    unlisted |= {id(binary) for binary, meaning in problem.stand_ins.items() if not meaning.is_variable_type()}
    rows = [
        (names.get(id(variable), variable.name), owners.get(id(variable), "leader"), variable.value)
        for variable in problem.variables
        if id(variable) not in unlisted
    ]
    return pd.DataFrame(rows, columns=["variable", "owner", "value"])
