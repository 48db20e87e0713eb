"""Mixed-integer linear programs in SCIP, given as arrays."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyscipopt
from numpy.typing import NDArray
from pyscipopt import SCIP_PARAMSETTING
from scipy import sparse

from bilevel_toll.errors import OutOfTime, SolverError
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.backends.scip import session
from bilevel_toll.solvers.run import Run

QUICK = {
    "nlp/disable": True,
    "presolving/maxrestarts": 0,
    "estimation/restarts/restartpolicy": "n",
}


@dataclass
class MixedProgram:
    """Minimise `cost @ z` with `row_lower <= matrix @ z <= row_upper`, within bounds."""

    cost: Floats
    lower: Floats
    upper: Floats
    integer: NDArray[np.bool_]
    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats

    def write(self, scip: Any) -> tuple[list[Any], list[Any]]:
        ends = zip(self.lower.tolist(), self.upper.tolist(), self.cost.tolist(), self.integer, strict=True)
        columns = [
            scip.addVar(
                vtype="C" if not whole else "B" if 0 <= low <= high <= 1 else "I", lb=_end(low), ub=_end(high), obj=cost
            )
            for low, high, cost, whole in ends
        ]
        rows, matrix = [], self.matrix
        for i, (low, high) in enumerate(zip(self.row_lower.tolist(), self.row_upper.tolist(), strict=True)):
            span = slice(*matrix.indptr[i : i + 2])
            body = pyscipopt.quicksum(
                a * columns[j] for a, j in zip(matrix.data[span].tolist(), matrix.indices[span], strict=True)
            )
            rows.append(scip.addCons(pyscipopt.ExprCons(body, max(low, -scip.infinity()), min(high, scip.infinity()))))
        return columns, rows


def _end(limit: float) -> float | None:
    return limit if math.isfinite(limit) else None


class Repeated:
    """A small program that is solved exactly, thousands of times, with other limits each time."""

    def __init__(self, arrays: MixedProgram, run: Run, most_nodes: int = -1) -> None:
        """A solve that needs more than `most_nodes` raises `SolverError`."""
        self.run, self._integer = run, arrays.integer
        with session(run.part(scip={}), QUICK | {"numerics/feastol": 1e-8, "limits/nodes": most_nodes}) as scip:
            scip.setHeuristics(SCIP_PARAMSETTING.OFF)
            scip.setPresolve(SCIP_PARAMSETTING.FAST)
            scip.setSeparating(SCIP_PARAMSETTING.OFF)
            self._scip, (self._columns, self._rows) = scip, arrays.write(scip)
        self._limits = np.array([arrays.row_lower, arrays.row_upper])

    def solve(self, row_lower: Floats, row_upper: Floats, cutoff: float = math.inf) -> Floats | None:
        """An optimal point, or None if none costs less than `cutoff`. The program must not be unbounded."""
        scip, limits = self._scip, np.array([row_lower, row_upper])
        scip.freeTransform()
        for i in np.flatnonzero((limits != self._limits).any(axis=0)).tolist():
            scip.chgLhs(self._rows[i], None)
            scip.chgRhs(self._rows[i], _end(row_upper.item(i)))
            scip.chgLhs(self._rows[i], _end(row_lower.item(i)))
        self._limits = limits
        scip.setObjlimit(min(cutoff, scip.infinity()))
        scip.setParam("limits/time", min(self.run.remaining, scip.infinity()))
        scip.optimizeNogil()
        if (status := scip.getStatus()) == "userinterrupt":
            self.run.halt("interrupted")
        if status in ("infeasible", "inforunbd"):
            return None
        if status != "optimal":
            raise OutOfTime if status in ("timelimit", "userinterrupt") else SolverError(f"SCIP ended as {status}")
        best = scip.getBestSol()
        point = np.array([scip.getSolVal(best, column) for column in self._columns])
        return np.where(self._integer, point.round(), point)
