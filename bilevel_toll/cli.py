"""The `bilevel-toll` command. Each subcommand imports what it needs, so that `--help` is quick."""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from bilevel_toll import __version__
from bilevel_toll.errors import DataError, MachineError, ModelError
from bilevel_toll.startup import shorten_startup
from bilevel_toll.streams import forgiving_streams, say, solver_output_to_stderr

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _study_names(incomplete: str) -> list[str]:
    """For the shell. Where this offers nothing, the shell offers files."""
    built_in = Path(__file__).with_name("data").glob("*.toml")
    names = sorted(name for name in (*(path.stem for path in built_in), *map(str, Path().glob("*.toml"))))
    return [name for name in names if name.startswith(incomplete)]


StudyName = Annotated[
    str,
    typer.Argument(metavar="STUDY", help="A TOML file, or the name of a built-in study.", autocompletion=_study_names),
]
Settings = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Such as params.alpha=0.1.")]
Profile = Annotated[Path | None, typer.Option(metavar="FILE", help="A TOML file of solver settings.")]
TimeLimit = Annotated[float | None, typer.Option(metavar="SECONDS", help="Stop a solve with its best answer by then.")]
Seed = Annotated[int | None, typer.Option(metavar="N", help="Seed the random choices of a search.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Bilevel optimisation and road pricing, with every answer checked.

    The exit status is 0 with a verified solution, 1 without one, 2 for bad input, and 3 if the machine failed.
    """
    shorten_startup()


@app.command()
def solve(
    study: StudyName,
    settings: Settings = None,
    time_limit: TimeLimit = None,
    seed: Seed = None,
    profile: Profile = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Save result.json and the tables here.")] = None,
    quiet: Quiet = False,
) -> None:
    """Solve a study."""
    from bilevel_toll.io.results import result_folder, save_result
    from bilevel_toll.io.study import read_study

    with solver_output_to_stderr():
        found = read_study(study, _overrides(settings, time_limit=time_limit, seed=seed), profile=profile)
        if out is not None:
            result_folder(out)
        result = found.solve(progress=not quiet)
    try:
        if out is not None:
            save_result(result, out)
    finally:
        if as_json:
            print(result.to_json())
        else:
            from bilevel_toll.report.terminal import print_result

            print_result(result)
    raise typer.Exit(0 if result.verified else 1)


@app.command()
def examples(
    name: Annotated[str | None, typer.Argument(help="Show this study, or copy it with --copy.")] = None,
    copy: Annotated[Path | None, typer.Option(metavar="DIR", help="Copy the study and its data here.")] = None,
) -> None:
    """List the built-in studies, or copy one with its data."""
    from bilevel_toll.io import examples as built_in
    from bilevel_toll.schema import read_toml

    if name is not None:
        print(built_in.copy_example(name, copy) if copy else built_in.find_example(name).read_text("utf-8").strip())
    elif copy is not None:
        raise DataError("--copy needs the name of a built-in study")
    else:
        width = max(map(len, built_in.examples()))
        for found, path in built_in.examples().items():
            say(f"{found:{width}}  {read_toml(path)['description']}", indent=width + 2)


@app.command()
def check(study: StudyName, settings: Settings = None) -> None:
    """Show how a study's files are read. Nothing is solved."""
    from bilevel_toll.io.checking import check_study
    from bilevel_toll.io.study import read_study

    lines, fault = check_study(read_study(study, _overrides(settings)))
    say("\n".join(lines))
    if fault is not None:
        raise fault


@app.command()
def explain(study: StudyName, settings: Settings = None, profile: Profile = None) -> None:
    """Say which strategy a study would use, and why."""
    from bilevel_toll.io.study import read_study

    say(str(read_study(study, _overrides(settings), profile=profile).explain()))


@app.command()
def campaign(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A study file with a [grid] or [[runs]].")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Save the runs here. Finished ones are not repeated.")],
    workers: Annotated[int | None, typer.Option(metavar="N", help="Local processes; by default one per core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    settings: Settings = None,
    time_limit: TimeLimit = None,
    seed: Seed = None,
    timeout: Annotated[float | None, typer.Option(metavar="SECONDS", help="Kill a run that takes longer.")] = None,
    memory_mb: Annotated[float | None, typer.Option(metavar="MB", help="Kill a run that holds more memory.")] = None,
    quiet: Quiet = False,
) -> None:
    """Solve a study for many settings, or resume doing so."""
    from bilevel_toll.campaign import run_campaign

    try:
        runs = run_campaign(
            file,
            out,
            overrides=_overrides(settings, time_limit=time_limit, seed=seed),
            workers=workers,
            scheduler=scheduler,
            timeout=timeout,
            memory_mb=memory_mb,
            progress=not quiet,
        )
    except KeyboardInterrupt:
        say("interrupted: finished runs are saved, and the same command resumes", sys.stderr)
        raise typer.Exit(130) from None
    counts = ", ".join(f"{count} {status}" for status, count in runs["status"].value_counts().items())
    print(f"{len(runs)} run{'s' * (len(runs) > 1)}: {counts}\n{out / 'runs.csv'}")
    raise typer.Exit(0 if runs["verified"].all() else 1)


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a solve or a campaign.")],
    figures: Annotated[Literal["pdf", "svg"] | None, typer.Option(help="Also save each figure as a file.")] = None,
) -> None:
    """Write the HTML report of a result or a campaign."""
    from bilevel_toll.report import write_report

    print(*write_report(folder, figures=figures), sep="\n")


def _overrides(settings: list[str] | None, **flags: float | None) -> dict[str, Any]:
    """`--set`, and over it the flags that stand for keys of `[solver]`."""
    from bilevel_toll.io.study import parse_overrides
    from bilevel_toll.solvers.options import Options

    given = {key: value for key, value in flags.items() if value is not None}
    for key, value in given.items():
        Options.parse({key: value}, f"--{key.replace('_', '-')}")
    return parse_overrides(settings or ()) | {f"solver.{key}": value for key, value in given.items()}


def main() -> None:
    with forgiving_streams(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}", sys.stderr)
        try:
            try:
                app(prog_name="bilevel-toll")
            finally:
                sys.stdout.flush()
        except (DataError, ModelError, OSError, MemoryError) as error:
            say(f"error: {'the machine ran out of memory' if isinstance(error, MemoryError) else error}", sys.stderr)
            sys.exit(3 if isinstance(error, MachineError | OSError | MemoryError) else 2)
