"""What a template declares, and the one way in which all of them are solved."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bilevel_toll.core.result import Result
from bilevel_toll.errors import OutOfTime
from bilevel_toll.schema import Schema
from bilevel_toll.solvers import selection
from bilevel_toll.solvers.driver import Search
from bilevel_toll.solvers.explanation import Explanation
from bilevel_toll.solvers.run import Run


@dataclass(frozen=True)
class Template:
    """A model that study files can name. Its `solve` is `build`, `bilevel_toll.solve` and `report`.

    Attributes:
        name: The study's `model`.
        Files: A `Schema` of the keys under `[data]`.
        Params: A `Schema` of the keys under `[params]`.
        load: `load(study, params)` reads the study's files into a problem.
        build: `build(problem)` writes the Pyomo model.
        report: `report(problem, model, result, run)` returns the result with the template's own figures and tables.
            The model holds the answer if `result.verified`.
        prepare: `prepare(problem, model, run)` does any slow work that `build` or `report` needs, within the time
            limit. `model` is the user's, or None, and it may raise `ModelError` if that is not the problem's, or
            `OutOfTime`.
        report_share: `report_share(problem)` is the share of the time limit that is kept for `report`.
        strategy: The strategy for the template's own model, unless another is asked for.
        own_model: `own_model(problem, run)` takes the place of `build` where the user gives no model. It keeps to the
            time limit, and may leave out variables that only a user's rows could read.
    """

    name: str
    Files: type[Schema]
    Params: type[Schema]
    load: Callable[[Any, Any], Any]
    build: Callable[[Any], Any]
    report: Callable[[Any, Any, Result, Run], Result] = lambda problem, model, result, run: result
    prepare: Callable[[Any, Any, Run], object] = lambda problem, model, run: None
    report_share: Callable[[Any], float] = lambda problem: 0.0
    strategy: str = "auto"
    own_model: Callable[[Any, Run], Any] | None = None

    def solve(self, problem: Any, *, model: Any = None, **options: Any) -> Result:
        """Solve the problem, or an extended `model` from `build`. `options` are those of `bilevel_toll.solve`."""
        custom, options = selection.split_strategy(options)
        with Run(**options) as run:
            run.options = run.options.but(strategy=self._requested(run, model))
            try:
                self.prepare(problem, model, run)
            except OutOfTime as error:
                search: Search[None] = Search(run)
                search.notes, search.cut_short = [str(error)] * bool(str(error)), "time_limit"
                return search.result(self.name, run.options.strategy)
            if model is None:
                model = self.own_model(problem, run) if self.own_model else self.build(problem)
            result = selection.solve_within(model, run.part(1 - self.report_share(problem), quiet=False), custom)
            result.model = self.name
            result = self.report(problem, model, result, run)
            result.seconds = run.elapsed
            return result

    def explain(self, problem: Any, *, model: Any = None, **options: Any) -> Explanation:
        """Which strategy `solve` would run, and why not each other one."""
        custom, options = selection.split_strategy(options)
        requested = self._requested(Run(**options), model)
        return selection.explain(self.build(problem) if model is None else model, custom or requested)

    def _requested(self, run: Run, model: Any) -> str:
        return self.strategy if model is None and run.options.strategy == "auto" else run.options.strategy
