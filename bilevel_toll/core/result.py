"""What a solve returns."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pkgutil import resolve_name
from typing import Any, Literal

import numpy as np
import pandas as pd

FORMAT = 1
TOLERANCE = 1e-6

Status = Literal["optimal", "feasible", "infeasible", "unbounded", "no_solution"]


@dataclass(frozen=True)
class Certificate:
    """The outcome of checking an answer without the method that found it.

    Attributes:
        residuals: The largest error of each kind, relative to the terms in which it arises.
        tolerance: The most that any residual may be.
        faults: What failed, in words that name the component.
    """

    residuals: dict[str, float] = field(default_factory=dict)
    tolerance: float = TOLERANCE
    faults: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        """Whether something was checked, and nothing failed."""
        within = all(residual is not None and residual <= self.tolerance for residual in self.residuals.values())
        return bool(self.residuals) and within and not self.faults

    def joined(self, other: Certificate) -> Certificate:
        """Both checks as one, with the larger residual of each kind."""
        worst = {name: max(value, self.residuals.get(name, value)) for name, value in other.residuals.items()}
        return Certificate(self.residuals | worst, self.tolerance, self.faults + other.faults)

    def __str__(self) -> str:
        figures = ", ".join(f"{name} {residual:.1e}" for name, residual in self.residuals.items())
        return "; ".join(filter(None, ["passed" if self.passed else "failed", figures, *self.faults]))


@dataclass(repr=False, eq=False)
class Result:
    """An answer, what was proved about it, and how it was checked.

    Attributes:
        model: The template's name, or `pyomo`.
        strategy: The strategy that found the answer, or finished its proof.
        status: `optimal`, `feasible`, `infeasible`, `unbounded` or `no_solution`.
        stop_reason: Why the solve ended, such as `converged` or `time_limit`.
        sense: Whether the objective is minimised or maximised.
        objective: The leader's objective, as the certificate recomputed it.
        bound: A proved limit on the best possible objective.
        gap: The distance from `objective` to `bound`, relative to `objective`.
        certificate: The check of the answer.
        seconds: How long the solve took.
        history: Each round's time, incumbent, bound and gap.
        summary: The model's named figures.
        units: Their units.
        notes: Sentences on assumptions, fallbacks and how the data were read.
        tables: The answer, as DataFrames by name.
        provenance: The settings, input checksums and library versions.
    """

    model: str
    strategy: str
    status: Status
    stop_reason: str
    sense: Literal["min", "max"] = "min"
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    certificate: Certificate = field(default_factory=Certificate)
    seconds: float = 0.0
    history: list[dict[str, Any]] = field(default_factory=list)
    summary: dict[str, Any] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)

    @property
    def verified(self) -> bool:
        """Whether there is an answer, and it passed the certificate."""
        return self.certificate.passed

    def to_dict(self) -> dict[str, Any]:
        """The result in format 1, holding only what strict JSON can."""
        content = {"format": FORMAT, "verified": self.verified} | {f.name: getattr(self, f.name) for f in fields(self)}
        content["certificate"] = {"passed": self.verified} | vars(self.certificate)
        content["tables"] = {name: table.to_dict("records") for name, table in self.tables.items()}
        content["columns"] = {name: list(table.columns) for name, table in self.tables.items()}
        return plain(content)

    def to_json(self) -> str:
        """`to_dict` as strict JSON."""
        return json.dumps(self.to_dict(), allow_nan=False)

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Result:
        """The inverse of `to_dict`."""
        values = {f.name: content[f.name] for f in fields(cls)}
        check = content["certificate"]
        residuals = {name: math.inf if value is None else value for name, value in check["residuals"].items()}
        values["certificate"] = Certificate(residuals, check["tolerance"], tuple(check["faults"]))
        values["tables"] = {
            name: pd.DataFrame(rows, columns=content["columns"][name]) for name, rows in content["tables"].items()
        }
        return cls(**values)

    def __repr__(self) -> str:
        return (
            f"Result(model={self.model!r}, strategy={self.strategy!r}, status={self.status!r}, "
            f"objective={self.objective}, bound={self.bound}, verified={self.verified})"
        )

    # Drawing belongs to the report layer, which stands above this one. It is looked up only when a user asks.

    def plot(self, name: str | None = None, ax: Any = None) -> Any:
        """A Matplotlib figure: the model's main one, or the one called `name`, drawn on `ax` if that is given."""
        return resolve_name("bilevel_toll.report.figures:plot")(self, name, ax)

    def _repr_html_(self) -> str:
        return resolve_name("bilevel_toll.report.page:notebook_html")(self)


def plain(value: Any) -> Any:
    """`value` in built-in types, with `None` for every missing or infinite number."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    return None if value is pd.NA or value is pd.NaT else str(value)
