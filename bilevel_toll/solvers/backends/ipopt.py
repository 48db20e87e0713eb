"""Local solves on Ipopt, through CasADi's bundled copy or cyipopt. Both take the same exact derivatives."""

import time
from types import SimpleNamespace
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import bounds, minimised, sense_of, sole_objective
from bilevel_toll.errors import DataError, SolverError
from bilevel_toll.solvers.backends.named import solve_smooth
from bilevel_toll.solvers.backends.scaled import REMOTE, Scaling
from bilevel_toll.solvers.backends.solution import Solution
from bilevel_toll.solvers.backends.symbolic import LOCK, Translator
from bilevel_toll.solvers.run import Run

_SETTINGS = {"print_level": 0, "sb": "yes", "tol": 1e-9, "max_iter": 1000, "honor_original_bounds": "yes"}
_SETTINGS |= {"option_file_name": ""}  # or Ipopt obeys any ipopt.opt in the present folder
_FEASIBLE = 1e-6
_GRACE = 0.5  # seconds


class SmoothModel:
    """A continuous model, differentiated once. Each solve reads the present parameters, bounds and fixings.

    `tuning` holds Ipopt options that suit the model. The user's own `ipopt` options override them.
    """

    def __init__(self, model: pyo.Block, tuning: dict[str, Any] | None = None) -> None:
        objective, started = sole_objective(model), time.monotonic()
        self._sign = 1 if sense_of(objective) == "min" else -1
        self._tuning = tuning or {}
        self._rows = list(model.component_data_objects(pyo.Constraint, active=True))
        scaling = Scaling(self._rows, minimised(objective))
        self._cost, self._divisors, self._unit = minimised(objective), scaling.divisors, scaling.unit
        with LOCK:
            translator = Translator()
            cost, bodies = translator.vector([minimised(objective)]), translator.vector(row.body for row in self._rows)
            self.variables, self._parameters = translator.variables, translator.parameters
            unknowns, parameters = translator.symbols(self.variables), translator.symbols(self._parameters)
            self._sizes = np.array([scaling.size(variable) for variable in self.variables])
            outputs = casadi.densify(casadi.vertcat(cost, bodies)) / np.append(self._unit, self._divisors)
            if (self._sizes != 1).any():
                outputs = casadi.substitute(outputs, unknowns, unknowns * self._sizes)
            self._nlp = {"x": unknowns, "p": parameters, "f": outputs[0], "g": outputs[1:, 0]}
            self._values = casadi.Function("values", [unknowns, parameters], [self._nlp["f"], self._nlp["g"]])
        self._engine: Any = None
        self._setting_up = time.monotonic() - started  # the derivatives take about as long, and cannot be interrupted
        self.converged = False

    def solve(self, run: Run, start: ComponentMap | None = None) -> Solution:
        """Descend from `start`, or else the variables' values. A feasible end point is returned as `feasible`.

        `converged` then says whether it is a local optimum.
        """
        self.converged = False
        box = np.array([bounds(variable) for variable in self.variables], dtype=float).reshape(-1, 2)
        box /= self._sizes[:, None]
        too_late = self._engine is None and self._setting_up > run.remaining + _GRACE
        if run.stopped or too_late or (box[:, 0] > box[:, 1]).any():
            return Solution("unknown")
        limits = np.array([(row.lb, row.ub) for row in self._rows], dtype=float).reshape(-1, 2)
        limits = np.where(np.isnan(limits), [-np.inf, np.inf], limits) / self._divisors[:, None]
        guess = [(start.get(v, v.value) if start else v.value) or 0.0 for v in self.variables]
        point, parameters = np.clip(guess / self._sizes, *box.T), [leaf.value for leaf in self._parameters]
        point, self.converged = self._descend(run, point, parameters, _near(box), _near(limits))
        with LOCK:
            cost, bodies = (value.full().ravel() for value in self._values(point, parameters))
        values = ComponentMap(zip(self.variables, (point * self._sizes).tolist(), strict=True))
        defined = np.isfinite(cost[0]) and np.isfinite(bodies).all()
        if defined and np.allclose(bodies, np.clip(bodies, *limits.T), rtol=_FEASIBLE, atol=_FEASIBLE):
            return Solution("feasible", self._sign * self._unit * float(cost[0]), values=values)
        return Solution("unknown", values=values)

    def _descend(self, run: Run, point: Any, parameters: list[float], box: Any, limits: Any) -> tuple[Any, bool]:
        if run.options.nlp_solver:
            bodies = [row.body / divisor for row, divisor in zip(self._rows, self._divisors.tolist(), strict=True)]
            return solve_smooth(self._cost / self._unit, bodies, self.variables, self._sizes, run, point, box, limits)
        with LOCK:
            if self._engine is None:
                engine = _Bundled if run.options.nlp_engine == "casadi" else _Cyipopt
                self._engine = engine(self._nlp, _SETTINGS | self._tuning | run.options.ipopt)
            try:
                return self._engine.solve(run, point, parameters, box, limits)
            except RuntimeError as error:
                raise SolverError(f"Ipopt failed: {str(error).splitlines()[-1]}") from error


def _near(ranges: Any) -> Any:
    """Ranges without their remote ends, whose barrier terms would only stall the descent."""
    return np.where(ranges * [-1, 1] > REMOTE, [-np.inf, np.inf], ranges)


class _Poll(casadi.Callback):
    """Ends Ipopt's iterations once the run has stopped."""

    def __init__(self) -> None:
        super().__init__()
        self.run: Any = None
        self.construct("poll", {})

    def get_n_in(self) -> int:
        return casadi.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> Any:
        return casadi.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        return [int(self.run.stopped)]


class _Bundled:
    def __init__(self, nlp: dict[str, Any], settings: dict[str, Any]) -> None:
        self._poll = _Poll()
        options = {"ipopt": settings, "print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        options |= {"iteration_callback": self._poll, "inputs_check": False}
        try:
            self._solver = casadi.nlpsol("ipopt", "ipopt", nlp, options)
        except RuntimeError as error:
            raise DataError(f"Ipopt does not accept its options: {str(error).splitlines()[-1]}") from None

    def solve(self, run: Run, point: Any, parameters: list[float], box: Any, limits: Any) -> tuple[Any, bool]:
        self._poll.run = run
        found = self._solver(x0=point, p=parameters, lbx=box[:, 0], ubx=box[:, 1], lbg=limits[:, 0], ubg=limits[:, 1])
        return found["x"].full().ravel(), bool(self._solver.stats()["success"])


class _Cyipopt:
    def __init__(self, nlp: dict[str, Any], settings: dict[str, Any]) -> None:
        try:
            import cyipopt
        except ImportError:
            raise DataError('nlp_engine = "cyipopt" needs the package\'s "cyipopt" extra') from None
        self._library, self._settings = cyipopt, settings
        x, p, f, g = (nlp[key] for key in "xpfg")
        duals, factor = casadi.SX.sym("duals", g.numel()), casadi.SX.sym("factor")
        jacobian = casadi.jacobian(g, x)
        hessian = casadi.tril(casadi.hessian(factor * f + casadi.dot(duals, g), x)[0])
        outputs = {"objective": f, "gradient": casadi.densify(casadi.gradient(f, x)), "constraints": g}
        self._functions = {k: casadi.Function("f", [p, x], [v]) for k, v in (outputs | {"jacobian": jacobian}).items()}
        self._functions["hessian"] = casadi.Function("f", [p, x, duals, factor], [hessian])
        self._structures = {"jacobianstructure": jacobian.sparsity(), "hessianstructure": hessian.sparsity()}

    def solve(self, run: Run, point: Any, parameters: list[float], box: Any, limits: Any) -> tuple[Any, bool]:
        calls: dict[str, Any] = {"intermediate": lambda *_: not run.stopped}
        for name, function in self._functions.items():
            calls[name] = lambda *args, function=function: np.array(function(parameters, *args).nonzeros())
        for name, pattern in self._structures.items():
            calls[name] = lambda pattern=pattern: tuple(np.array(part, dtype=int) for part in pattern.get_triplet())
        calls["objective"] = lambda x: float(self._functions["objective"](parameters, x))
        problem = self._library.Problem(len(box), len(limits), SimpleNamespace(**calls), *box.T, *limits.T)
        for name, value in self._settings.items():
            try:
                problem.add_option(name, value)
            except TypeError:
                raise DataError(f"Ipopt does not accept the option {name} = {value!r}") from None
        point, info = problem.solve(point)
        return point, info["status"] in (0, 1)
