"""From a campaign file, a study or a function to validated jobs. Nothing is solved here."""

import inspect
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import cloudpickle

from bilevel_toll.campaign.fingerprints import fingerprint, is_users
from bilevel_toll.campaign.jobs import Builder, Job, Limits
from bilevel_toll.campaign.keys import function_key, study_key
from bilevel_toll.campaign.settings import Settings, dotted, expand
from bilevel_toll.core.result import plain
from bilevel_toll.errors import DataError, ModelError, suggest
from bilevel_toll.io.campaigns import COLUMNS, Manifest
from bilevel_toll.io.study import Study, checksum, locate, resolve
from bilevel_toll.readers.text import warn
from bilevel_toll.schema import read_toml
from bilevel_toll.solvers.options import Options, overlay

_Grid = Mapping[str, Any] | None
_Runs = Iterable[Mapping[str, Any]] | None
_STUDY_KEYS = ("model", "format", "description", "data", "columns", "params", "solver", "units")
_TOP_KEYS = ("study", "grid", "runs", "limits", *_STUDY_KEYS)


@dataclass(frozen=True)
class Plan:
    """`job_for` makes the job that this campaign would run for any one run's settings."""

    manifest: Manifest
    jobs: list[Job]
    job_for: Callable[[Settings], Job]


def plan_study(source: str | Path, grid: _Grid, runs: _Runs, overrides: Settings, limits: Settings) -> Plan:
    """The arguments replace the file's own `[grid]` and `[[runs]]`. Their paths start at the working folder."""
    path = locate(source)
    content = read_toml(path)
    for key in content:
        if key not in _TOP_KEYS:
            raise DataError(f"{path}: unknown key '{key}'; {suggest(key, _TOP_KEYS)}")
    own_grid, own_runs, own_limits = content.pop("grid", {}), content.pop("runs", None), content.pop("limits", {})
    if not isinstance(own_limits, dict) or not isinstance(own_runs, list | None):
        raise DataError(f"{path}: write the limits under [limits], and each run under [[runs]]")
    bounds = Limits.parse(own_limits | limits, f"{path}, [limits]")
    from_file = grid is None and runs is None
    varied = expand(own_grid, own_runs, str(path)) if from_file else expand(grid or {}, runs, str(path))
    content, fixed = _with_named_study(content, path), _anchored(dotted(overrides), Path.cwd())
    _require_apart(fixed, varied, str(path))
    checksum_of, named = cache(_checksum), set[tuple[str, str]]()

    def job_for(settings: Settings) -> Job:
        study = resolve(content, path, fixed | settings, path.parent if from_file else Path.cwd())
        options = Options(**study.solver)
        if options.strategy != "auto" and (study.model, options.strategy) not in named:
            _require_strategy(study)
            named.add((study.model, options.strategy))
        checksums = {name: checksum_of(file) for name, file in study.data.items()}
        solver = options.model_dump(exclude_unset=True)
        return Job(study_key(study, checksums), study, solver, study.data, checksums, bounds)

    return _plan(path.stem, str(content.get("description", "")), varied, job_for)


def plan_function(build: Callable[..., Any], grid: _Grid, runs: _Runs, overrides: Settings, limits: Settings) -> Plan:
    """`solver.` keys go to `solve`, and the rest to the function. A `Path` or a `data.` key is a data file."""
    from bilevel_toll.solvers.catalogue import catalogue

    keywords = {}
    if isinstance(build, partial):
        build, keywords = partial(build.func, *build.args), build.keywords
    inner = getattr(build, "func", build)
    name = getattr(inner, "__qualname__", type(inner).__name__)
    bounds, varied, fixed = Limits(**limits), expand(grid or {}, runs, name), dotted(overrides)
    _require_apart(fixed, varied, name)
    for column in {key for settings in varied for key in settings} & set(COLUMNS):
        raise DataError(f"{name}: '{column}' is a column of the results; write params.{column} or solver.{column}")
    function, code = _pickled(build, getattr(inner, "__module__", None)), fingerprint(build)
    checksum_of, known = cache(_checksum), ["auto", *catalogue()]

    def job_for(settings: Settings) -> Job:
        arguments, files, options = _split(keywords | fixed | settings)
        _require_arguments(build, name, arguments | files)
        if options.strategy not in known:
            raise DataError(f"unknown strategy '{options.strategy}'; {suggest(options.strategy, known)}")
        checksums = {key: checksum_of(file) for key, file in files.items()}
        builder = Builder(name, function, _pickled(arguments, getattr(inner, "__module__", None)))
        solver = options.model_dump(exclude_unset=True)
        return Job(function_key(code, arguments, options, checksums), builder, solver, files, checksums, bounds)

    return _plan(name, (inspect.getdoc(inner) or "").partition("\n")[0], varied, job_for)


def _plan(name: str, description: str, varied: list[Settings], job_for: Callable[[Settings], Job]) -> Plan:
    jobs = []
    for number, settings in enumerate(varied, 1):
        with _naming(number, settings):
            jobs.append(job_for(settings))
    keys = list(dict.fromkeys(key for settings in varied for key in settings))
    return Plan(Manifest(name, description, keys, [job.key for job in jobs], plain(varied)), jobs, job_for)


@contextmanager
def _naming(number: int, settings: Settings) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        shown = ", ".join(f"{key} = {value!r:.40}" for key, value in settings.items())
        raise DataError(f"{error} (run {number}: {shown})" if shown else str(error)) from None


def _with_named_study(content: dict[str, Any], path: Path) -> dict[str, Any]:
    """The study that `study = ...` names, under whatever else the campaign file sets."""
    if "study" not in content:
        return content
    own = dict(content)
    try:
        base_path = locate(str(own.pop("study")), path.parent)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    base = read_toml(base_path)
    if isinstance(base.get("data"), dict):
        base["data"] = {name: _absolute(file, base_path.parent) for name, file in base["data"].items()}
    return overlay(base, own)


def _anchored(settings: Settings, folder: Path) -> Settings:
    return {key: _absolute(value, folder) if key.startswith("data.") else value for key, value in settings.items()}


def _absolute(file: Any, folder: Path) -> Any:
    return str(folder.absolute() / Path(file).expanduser()) if isinstance(file, str | Path) else file


def _require_apart(fixed: Settings, varied: list[Settings], where: str) -> None:
    if both := fixed.keys() & {key for settings in varied for key in settings}:
        raise DataError(f"{where}: '{min(both)}' is set for every run, but the campaign also varies it")


def _checksum(path: Path) -> str:
    if not path.is_file() and not path.is_dir():
        raise DataError(f"{path}: no such file or folder")
    return checksum(path)


def _require_strategy(study: Study) -> None:
    """Refuse a name that the model does not know. Bad data, or a strategy's refusal, fails only the runs it touches."""
    try:
        study.explain()
    except (DataError, ModelError) as error:
        if "unknown strategy" in str(error):
            raise DataError(f"[solver]: {error}") from None


def _split(settings: Settings) -> tuple[Settings, dict[str, Path], Options]:
    """A function's plain arguments, its data files, and the solver's options."""
    arguments, files, solver = {}, {}, dict[str, Any]()
    for key, value in settings.items():
        table, _, name = key.partition(".")
        if table == "solver" and name:
            backend, _, option = name.partition(".")
            solver = overlay(solver, {backend: {option: value} if option else value})
        elif isinstance(value, Path) or (table == "data" and name and isinstance(value, str)):
            files[name if table in ("data", "params") and name else key] = Path(value).expanduser().absolute()
        else:
            arguments[name if table in ("data", "params") and name else key] = value
            with suppress(OSError, ValueError):
                if isinstance(value, str) and Path(value).is_file():
                    warn(f"'{key}' names a file, whose changes would go unnoticed; if it is data, pass it as a Path")
    return arguments, files, Options.parse(solver, "solver")


def _require_arguments(build: Callable[..., Any], name: str, arguments: Settings) -> None:
    signature = inspect.signature(build)
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values()):
        for key in arguments.keys() - signature.parameters.keys():
            known = [*signature.parameters, *(f"solver.{option}" for option in Options.model_fields)]
            hint = f"did you mean 'solver.{key}'?" if key in Options.model_fields else suggest(key, known)
            raise DataError(f"{name} has no argument '{key}'; {hint}")
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise DataError(f"{name}: {error}") from None


def _pickled(value: Any, module: str | None) -> bytes:
    """With the code of the user's module, which a cluster's workers may be unable to import."""
    registered = cloudpickle.list_registry_pickle_by_value()
    home = sys.modules.get(module or "") if is_users(module) and module not in registered else None
    if home is not None:
        cloudpickle.register_pickle_by_value(home)
    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, RecursionError) as error:
        raise DataError(f"the function and its arguments cannot be sent to a worker process: {error}") from None
    finally:
        if home is not None:
            cloudpickle.unregister_pickle_by_value(home)
