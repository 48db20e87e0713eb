"""Study files: a model's name, its data files, its parameters and the solver's settings. They never run code."""

import hashlib
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from bilevel_toll.core.result import Result
from bilevel_toll.errors import DataError, suggest
from bilevel_toll.io.examples import examples
from bilevel_toll.models import template_named
from bilevel_toll.network.demand import Demand
from bilevel_toll.network.roads import Network
from bilevel_toll.readers import log
from bilevel_toll.readers.demand import read_demand
from bilevel_toll.readers.formats.sources import parts_of
from bilevel_toll.readers.tables import Table, study_table
from bilevel_toll.readers.text import warn
from bilevel_toll.readers.traffic import TrafficReading, load_network
from bilevel_toll.schema import Schema, read_toml
from bilevel_toll.solvers.explanation import Explanation
from bilevel_toll.solvers.options import Options, overlay, read_profile
from bilevel_toll.solvers.run import Callback


class _Units(Schema):
    time: str | None = Field(default=None, min_length=1, max_length=40)
    money: str | None = Field(default=None, min_length=1, max_length=40)


class _Layout(Schema):
    model: str
    format: Literal[1] = 1
    description: str = ""
    data: dict[str, str] = Field(default_factory=dict)
    columns: dict[str, dict[str, str]] = Field(default_factory=dict)
    params: dict[str, Any] = Field(default_factory=dict)
    solver: dict[str, Any] = Field(default_factory=dict)
    units: dict[str, Any] = Field(default_factory=dict)


@dataclass(frozen=True)
class Study:
    """A validated study, as `read_study` returns it and as a template's `load` receives it.

    Attributes:
        name: The file's name, less its ending.
        model: The template's name.
        data: The absolute path of each file under `[data]`.
        columns: For each file, its settings under `[columns]`.
        params: The parameters that were set.
        solver: The solver's settings that were set.
        units: The names of the units of `time` and `money`, where they were stated.
    """

    name: str
    model: str
    data: dict[str, Path]
    columns: dict[str, dict[str, str]]
    params: dict[str, Any]
    solver: dict[str, Any]
    units: dict[str, str] = field(default_factory=dict)

    def checksums(self) -> dict[str, str]:
        """The SHA-256 of each data file."""
        return {key: checksum(path) for key, path in self.data.items()}

    def load(self) -> Any:
        """Read the data into the template's problem."""
        kind = template_named(self.model)
        problem = kind.load(self, kind.Params(**self.params))
        stated, found = self.units.get("time", "min"), log.current().time_unit
        if found == "minutes" and not stated.lower().startswith("min"):
            warn(f"{self.name}: [units] says that time is in {stated}, but the network's times are in minutes")
        return problem

    def explain(self) -> Explanation:
        """Which strategy `solve` would run, and why."""
        return template_named(self.model).explain(self.load(), **self.solver)

    def solve(self, *, callback: Callback | None = None, progress: bool = False) -> Result:
        """Read the data and solve. The result's notes record what was assumed about the files."""
        kind, checksums = template_named(self.model), self.checksums()
        with log.recording() as reading:
            problem = self.load()
        result = kind.solve(problem, callback=callback, progress=progress, **self.solver)
        result.notes = list(dict.fromkeys([*result.notes, *reading.notes]))
        result.units = {key: self._in_own_units(unit) for key, unit in result.units.items()}
        resolved = {
            "model": self.model,
            "data": {key: str(path) for key, path in self.data.items()},
            "columns": self.columns,
            "params": kind.Params(**self.params).model_dump(mode="json") | reading.params,
            "solver": result.provenance.pop("solver"),
        } | ({"units": self.units} if self.units else {})
        result.provenance = {"study": resolved, "checksums": checksums} | result.provenance
        return result

    def read_table(self, key: str, columns: Sequence[str]) -> Table:
        """Read the file `data.<key>` as a table, with the study's `[columns.<key>]`.

        Args:
            key: The file's key under `[data]`.
            columns: The names of all the columns that the template may use.

        Returns:
            A table whose `text`, `numbers`, `flags` and `times` each give one column, and name the line of a bad cell.
        """
        self._require(key)
        return study_table(self, key, columns)

    def read_network(self, key: str = "network", **settings: Any) -> Network:
        """Read the file `data.<key>` as a road network, with `data.nodes` and `data.turns` if the study has them.

        Args:
            key: The file's key under `[data]`.
            **settings: `toll_factor`, `distance_factor` and `first_thru_node`, as for `read_network`.
        """
        self._require(key)
        return load_network(self, TrafficReading(**settings), key)

    def read_demand(self, network: Network, key: str = "demand", *, dispersion: float | None = None) -> Demand:
        """Read the file `data.<key>` as demand.

        Args:
            network: The network whose nodes or zones the file names.
            key: The file's key under `[data]`.
            dispersion: Needed for logit demand.
        """
        self._require(key)
        return read_demand(self.data[key], columns=self.columns.get(key), dispersion=dispersion, network=network)

    def requires(self, key: str) -> bool:
        """Whether the template cannot do without the file `data.<key>`."""
        field = template_named(self.model).Files.model_fields.get(key)
        return field is not None and field.is_required()

    def _require(self, key: str) -> None:
        if key not in self.data:
            raise DataError(f"{self.name}, [data]: '{key}' is required")

    def _in_own_units(self, unit: str) -> str:
        """Templates give their units in the words "time", and "money" or "cost"."""
        names = self.units | ({"cost": self.units["money"]} if "money" in self.units else {})
        return re.sub(r"(?<!clock )\b(time|money|cost)\b", lambda word: names.get(word[0], word[0]), unit)


def run_study(
    study: str | Path,
    overrides: Mapping[str, Any] | None = None,
    *,
    profile: str | Path | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Solve a study file or a built-in study.

    Args:
        study: A TOML file, or the name of a built-in study.
        overrides: Values by dotted key, such as `{"params.alpha": 0.1}`.
        profile: A TOML file of solver settings.
        callback: As for `solve`.
        progress: Whether to show progress on standard error.
    """
    return read_study(study, overrides, profile=profile).solve(callback=callback, progress=progress)


def read_study(
    study: str | Path, overrides: Mapping[str, Any] | None = None, *, profile: str | Path | None = None
) -> Study:
    """Read and validate a study, without reading its data.

    Args:
        study: A TOML file, or the name of a built-in study.
        overrides: Values by dotted key. They win over the profile, and their paths start at the working folder.
        profile: A TOML file of solver settings, which win over the study's own.
    """
    path = locate(study)
    content = overlay(read_toml(path), {"solver": read_profile(profile)} if profile else {})
    return resolve(content, path, overrides or {}, Path.cwd())


def locate(study: str | Path, folder: Path = Path()) -> Path:
    """The file at this path, taken from `folder`, or else the built-in study of this name."""
    if (folder / study).is_file():
        return folder / study
    if str(study) in examples():
        return examples()[str(study)]
    hint = "" if Path(study).suffix else f"; {suggest(str(study), examples())}"
    raise DataError(f"{study}: no such study file or built-in study{hint}")


def resolve(content: dict[str, Any], path: Path, overrides: Mapping[str, Any], overrides_folder: Path) -> Study:
    """Validate the `content` of the study file at `path`, with overrides whose paths start at `overrides_folder`."""
    changes: dict[str, Any] = {}
    for key, value in overrides.items():
        for part in reversed(key.split(".")):
            value = {part: str(value) if isinstance(value, Path) else value}
        changes = overlay(changes, value)
    layout = _Layout.parse(overlay(content, changes), str(path))
    try:
        kind = template_named(layout.model)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    kind.Files.parse(layout.data, f"{path}, [data]")
    kind.Params.parse(layout.params, f"{path}, [params]")
    Options.parse(layout.solver, f"{path}, [solver]")
    units = _Units.parse(layout.units, f"{path}, [units]").model_dump(exclude_none=True)
    for key in layout.columns:
        if key not in layout.data:
            raise DataError(f"{path}, [columns]: '{key}' is not a file under [data]; {suggest(key, layout.data)}")
    data = {}
    for key, name in layout.data.items():
        folder = overrides_folder if key in changes.get("data", {}) else path.parent
        data[key] = (folder / Path(name).expanduser()).resolve()
        if not data[key].exists():
            raise DataError(f"{path}, [data]: the {key} file {data[key]} does not exist")
    return Study(path.stem, layout.model, data, layout.columns, layout.params, layout.solver, units)


def parse_overrides(settings: Iterable[str]) -> dict[str, Any]:
    """`key=value` texts as overrides. A value is read as TOML, or else taken as text."""
    overrides = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not equals or not key:
            raise DataError(f"--set {setting}: expected KEY=VALUE, such as params.alpha=0.1")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key] = text
    return overrides


def checksum(path: Path) -> str:
    """The SHA-256 of a file, or of the files of a folder or a shapefile with their names."""
    try:
        digests = {}
        for name, part in parts_of(path).items():
            with part.open("rb") as file:
                digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise DataError(f"{path}: {error.strerror}") from None
    listed = "".join(f"{name} {digest}\n" for name, digest in digests.items())
    return digests[""] if list(digests) == [""] else hashlib.sha256(listed.encode()).hexdigest()
