"""The result in the file's own names."""

from typing import Any

import pandas as pd

from bilevel_toll.core.algebra.expressions import nearest_allowed
from bilevel_toll.core.result import Result
from bilevel_toll.errors import ModelError
from bilevel_toll.models.mps.model import variables_of
from bilevel_toll.models.mps.problem import Problem
from bilevel_toll.solvers.run import Run


def require_match(problem: Problem, model: Any, run: Run) -> None:
    if model is not None:
        try:
            variables_of(problem, model)
        except (AttributeError, KeyError):
            raise ModelError("the model must come from mps.build, for the same columns") from None


def report(problem: Problem, model: Any, result: Result, run: Run) -> Result:
    """The file's columns come first, and then any variables that were added to the model."""
    result.notes = [*problem.notes, *result.notes]
    if result.verified:
        variables, listed = variables_of(problem, model), result.tables["variables"]
        values = [nearest_allowed(variable, variable.value or 0.0) for variable in variables]
        owners = ["follower" if j in problem.follower_cost else "leader" for j in range(len(values))]
        own = pd.DataFrame({"variable": problem.columns, "owner": owners, "value": values})
        added = listed[~listed.variable.isin([variable.name for variable in variables])]
        result.tables["variables"] = pd.concat([own, added], ignore_index=True) if len(added) else own
        result.summary["follower_objective"] = float(result.tables.pop("followers")["objective"].sum())
    return result
