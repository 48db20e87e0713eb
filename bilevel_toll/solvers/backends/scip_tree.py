"""Branch and cut on SCIP, for a linear program whose points the caller's constraint handler checks."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyscipopt
from numpy.typing import NDArray
from pyscipopt import SCIP_PARAMSETTING, SCIP_RESULT

from bilevel_toll.errors import OutOfTime, SolverError
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.backends.scip import carry_out, session
from bilevel_toll.solvers.backends.scip_program import QUICK, MixedProgram
from bilevel_toll.solvers.run import Run

_TREE = QUICK | {
    "misc/catchctrlc": False,  # the callbacks let Python see it
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "presolving/donotaggr": True,  # each column stays itself
    "presolving/donotmultaggr": True,
    "propagating/probing/maxprerounds": 0,  # on dense rows it takes longer than the whole tree
    "branching/relpscost/maxproprounds": 0,  # and so does propagation within strong branching
}


@dataclass
class Cut:
    """`normal @ z >= least`. A `local` one holds only in the present node and below it."""

    normal: Floats
    least: float
    local: bool = False


@dataclass
class Verdict:
    """What to do with a node: drop it, cut its point off, or branch on a column. With none of these, SCIP goes on."""

    prune: bool = False
    cuts: list[Cut] = field(default_factory=list)
    branch: int | None = None


class Cone(NamedTuple):
    """`normals @ z >= least` holds in a node, and is tight at its point. `rays` is the inverse of `normals`."""

    normals: Floats
    least: Floats
    rays: Floats


class Node:
    """A node whose linear program has been solved. Its bounds and its cone are fetched when first asked for."""

    def __init__(self, scip: Any, variables: list[Any]) -> None:
        self._scip, self._variables = scip, variables
        self.point: Floats = np.array([variable.getLPSol() for variable in variables])
        self.depth: int = scip.getDepth()
        self.number: int = scip.getNNodes()

    @cached_property
    def box(self) -> Floats:
        ends = np.array([[v.getLbLocal() for v in self._variables], [v.getUbLocal() for v in self._variables]])
        return np.where(abs(ends) < self._scip.infinity(), ends, np.copysign(math.inf, ends))

    @cached_property
    def cone(self) -> Cone | None:
        """None if there is no basis, or it is nearly singular."""
        scip, size = self._scip, len(self._variables)
        places = {v.getCol().getLPPos(): j for j, v in enumerate(self._variables) if v.isInLP()}
        if not scip.isLPSolBasic() or len(places) != scip.getNLPCols():
            return None
        free = np.zeros(size, dtype=bool)
        free[[places[k] for k in scip.getLPBasisInd() if k >= 0]] = True
        held = np.flatnonzero(~free)
        raised = abs(self.box[1, held] - self.point[held]) < abs(self.point[held] - self.box[0, held])
        normals, least = np.zeros((size, size)), np.zeros(size)
        normals[held, held] = np.where(raised, -1.0, 1.0)
        least[held] = np.where(raised, -self.box[1, held], self.box[0, held])
        tight = [(row, status) for row in scip.getLPRowsData() if (status := row.getBasisStatus()) != "basic"]
        if len(tight) != free.sum():
            return None
        for j, (row, status) in zip(np.flatnonzero(free).tolist(), tight, strict=True):
            normals[j, [places[column.getLPPos()] for column in row.getCols()]] = row.getVals()
            least[j] = (row.getLhs() if status == "lower" else row.getRhs()) - row.getConstant()
            if status != "lower":
                normals[j], least[j] = -normals[j], -least[j]
        rays = np.diag(np.diagonal(normals) * ~free)
        try:
            inverse = np.linalg.inv(normals[free][:, free])
        except np.linalg.LinAlgError:
            return None
        rays[free] = inverse @ np.where(free, np.eye(size)[free], -normals[free] * np.diagonal(rays))
        steady = abs(least).max() < 1e12 and abs(rays).max() * abs(normals).max() < 1e9
        return Cone(normals, least, rays) if steady else None


class ConstraintHandler(Protocol):
    @property
    def cutoff(self) -> float:
        """Points that cost this much are of no interest."""

    def separate(self, node: Node) -> Verdict:
        """Cuts, if any are at hand."""

    def enforce(self, node: Node) -> Verdict:
        """An integer point must not get an empty verdict: SCIP keeps no answers, and only the handler does."""


class Tree(pyscipopt.Conshdlr):
    """`bound` is the least cost that any point which the handler has not dealt with can have."""

    def __init__(
        self, scip: Any, arrays: MixedProgram, handler: ConstraintHandler, run: Run, first: NDArray[np.intp]
    ) -> None:
        self.bound, self.finished = -math.inf, False
        self._handler, self._run, self._failure = handler, run, list[BaseException]()
        self._columns, _ = arrays.write(scip)
        self._variables: list[Any] = []
        for j in first.tolist():
            scip.chgVarBranchPriority(self._columns[j], 1)
        scip.includeConshdlr(self, "handler", "", sepapriority=1, enfopriority=1, chckpriority=-1, sepafreq=1)
        scip.addPyCons(scip.createCons(self, "handler", propagate=False))

    @property
    def nodes(self) -> int:
        return self.model.getNNodes()

    def grow(self, nodes: int) -> None:
        """Explore some more nodes. An error in the handler is raised here, and `bound` stays valid."""
        scip, longer = self.model, self._run.part()
        longer.deadline += scip.getSolvingTime()  # SCIP's clock runs on from the last call
        scip.setParam("limits/time", scip.infinity())
        scip.setParam("limits/nodes", (self.nodes if self._variables else 0) + nodes)
        self._lower_cutoff()
        carry_out(scip, longer)
        if self._failure:
            raise self._failure[0]
        self.finished = scip.getStatus() == "infeasible"
        if not (self.finished or scip.getStatus() in ("nodelimit", "timelimit", "userinterrupt")):
            raise SolverError(f"SCIP's tree ended as {scip.getStatus()}")
        self._note_bound()

    def conslock(self, constraint: Any, locktype: Any, nlockspos: int, nlocksneg: int) -> None:
        for column in self._columns:
            variable = column if constraint.isOriginal() else self.model.getTransformedVar(column)
            self.model.addVarLocksType(variable, locktype, nlockspos + nlocksneg, nlockspos + nlocksneg)

    def conscheck(self, *_: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.INFEASIBLE}

    def conssepalp(self, *_: Any) -> dict[str, Any]:
        return {"result": self._ask(self._handler.separate, SCIP_RESULT.DIDNOTFIND)}

    def consenfolp(self, *_: Any) -> dict[str, Any]:
        return {"result": self._ask(self._handler.enforce, SCIP_RESULT.INFEASIBLE)}

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.SOLVELP}

    def _ask(self, question: Callable[[Node], Verdict], otherwise: Any) -> Any:
        scip = self.model
        if self._failure:
            return SCIP_RESULT.CUTOFF
        try:
            if self._run.stopped:
                raise OutOfTime
            self._variables = self._variables or [scip.getTransformedVar(column) for column in self._columns]
            node = Node(scip, self._variables)
            verdict = question(node)
            self._lower_cutoff()
            if verdict.prune or any(map(self._add, verdict.cuts)):
                return SCIP_RESULT.CUTOFF
            if verdict.branch is not None:
                scip.branchVarVal(self._variables[verdict.branch], round(node.point[verdict.branch]))
                return SCIP_RESULT.BRANCHED
        except BaseException as error:  # it cannot pass through SCIP
            self._note_bound()
            self._failure.append(SolverError(str(error)) if type(error) is Exception else error)
            scip.interruptSolve()
            return SCIP_RESULT.CUTOFF
        return SCIP_RESULT.SEPARATED if verdict.cuts else otherwise

    def _add(self, cut: Cut) -> bool:
        """Say whether the cut leaves the node empty."""
        scip = self.model
        row = scip.createEmptyRowUnspec(lhs=cut.least, rhs=None, local=cut.local, removable=True)
        scip.cacheRowExtensions(row)
        for j in np.flatnonzero(cut.normal).tolist():
            scip.addVarToRow(row, self._variables[j], cut.normal.item(j))
        scip.flushRowExtensions(row)
        empty = scip.addCut(row, forcecut=True)
        if not (cut.local or empty):
            scip.addPoolCut(row)
        scip.releaseRow(row)
        return empty

    def _lower_cutoff(self) -> None:
        if self._handler.cutoff < self.model.getObjlimit():
            self.model.setObjlimit(self._handler.cutoff)

    def _note_bound(self) -> None:
        least = math.inf if self.finished else self.model.getDualbound()
        if self.finished or not self.model.isInfinity(abs(least)):
            self.bound = max(self.bound, min(least, self._handler.cutoff))


@contextmanager
def search_tree(arrays: MixedProgram, handler: ConstraintHandler, run: Run, first: NDArray[np.intp]) -> Iterator[Tree]:
    """A tree over a program whose linear relaxation is bounded. It branches on the columns `first` before any other."""
    with session(run, _TREE) as scip:
        scip.setHeuristics(SCIP_PARAMSETTING.OFF)
        scip.setSeparating(SCIP_PARAMSETTING.OFF)
        tree = Tree(scip, arrays, handler, run, first)
        try:
            yield tree
        finally:
            scip.freeProb()
