"""What an `Assignment` asks of a model of route choice.

The model works on the arcs of `graph.routing`. It lists the classes' pairs end to end, and knows nothing of tolls.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

from bilevel_toll.network.demand import Demand
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.roads import Network


class Flows(NamedTuple):
    """Each class's vehicles on each arc, each pair's trips and cost, and the relative gap."""

    class_flow: Floats
    trips: Floats
    pair_cost: Floats
    gap: float


class RouteChoice(Protocol):
    def solve(
        self,
        roads: Network,
        constant: Floats,
        demands: Sequence[Demand],
        gap: float,
        stop: Callable[[], bool] | None,
        watch: Callable[[float], object] | None,
    ) -> Flows:
        """The equilibrium, from the last one. Class k pays each arc's time and `constant[k]`, which may be infinite.

        Raises:
            NoRouteError: If some trips have no route.
        """

    def adjoint(
        self, flow: Floats, class_flow: Floats | None, trips: Floats | None, pair_cost: Floats | None
    ) -> tuple[Floats, Floats]:
        """A function's derivatives by `constant` and by fixed trips, given those by the last solve's results.

        `flow` is the derivative by each arc's total, in car equivalents.
        """

    def curvature(self) -> Floats:
        """An estimate of how fast each arc's flow falls with its cost."""

    def copy(self) -> Self:
        """A model that starts from the same flows, and then goes its own way."""
