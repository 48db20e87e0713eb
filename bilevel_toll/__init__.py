"""Bilevel and MPEC optimisation on Pyomo, with every answer checked by solving the followers again.

Names are imported on first use, so that the command line starts without loading Pyomo or Numba.
"""

from importlib import import_module
from typing import Any

from bilevel_toll import solver_factory

__version__ = "0.3.0"

_HOMES = {
    "Assignment": "network.equilibrium",
    "Attempt": "solvers.strategy",
    "Certificate": "core.result",
    "DataError": "errors",
    "DataWarning": "readers.text",
    "Follower": "core.follower",
    "FollowerBlock": "core.blocks",
    "Graph": "network.graph",
    "Leader": "core.leaders",
    "Logit": "network.classes",
    "MachineError": "errors",
    "ModelError": "errors",
    "Problem": "core.problem",
    "Result": "core.result",
    "Run": "solvers.run",
    "Schema": "schema",
    "Search": "solvers.driver",
    "SolverError": "errors",
    "Strategy": "solvers.strategy",
    "Study": "io.study",
    "Table": "readers.tables",
    "Template": "models.template",
    "TrafficEquilibrium": "followers.traffic.block",
    "UserClass": "network.classes",
    "audit": "solvers.audit",
    "drive": "solvers.driver",
    "explain": "solvers.selection",
    "load_result": "io.results",
    "load_run": "io.campaigns",
    "load_runs": "io.campaigns",
    "read_demand": "readers.demand",
    "read_mps": "models.mps.files",
    "read_network": "readers.networks",
    "read_study": "io.study",
    "reformulate": "solvers.selection",
    "run_campaign": "campaign",
    "run_study": "io.study",
    "save_result": "io.results",
    "select_link": "network.analyses",
    "skims": "network.analyses",
    "solve": "solvers.selection",
    "write_mps": "models.mps.files",
    "write_omx": "io.omx",
    "write_report": "report",
}
__all__ = sorted(_HOMES)

solver_factory.register()


def __getattr__(name: str) -> Any:
    if name in ("abilities", "testing"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
