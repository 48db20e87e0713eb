"""The route flows that an equilibrium is given, and each class's link flows under them.

Link flows do not determine route flows. Under deterministic choice, those of maximum entropy are taken: all drivers who
choose between the same two stretches of road then split in the same proportion. Logit choice has its own probabilities.
"""

from collections.abc import Callable
from dataclasses import replace
from weakref import WeakKeyDictionary

from bilevel_toll.network.analyses.arcs import with_arc_flows
from bilevel_toll.network.analyses.max_entropy import MaxEntropyRoutes
from bilevel_toll.network.analyses.walks import LogitWalks
from bilevel_toll.network.equilibrium import Equilibrium

Stop = Callable[[], bool]
Routes = MaxEntropyRoutes | LogitWalks

# An entry lasts as long as its equilibrium, so routes must hold no reference to that.
_KNOWN_ROUTES: WeakKeyDictionary[Equilibrium, Routes] = WeakKeyDictionary()


def routes_of(state: Equilibrium, stop: Stop = lambda: False) -> Routes:
    """The equilibrium's route flows, which are found once."""
    if state not in _KNOWN_ROUTES:
        _KNOWN_ROUTES[state] = MaxEntropyRoutes(state, stop) if state.route_choice is None else LogitWalks(state)
    return _KNOWN_ROUTES[state]


def proportional(state: Equilibrium, stop: Stop = lambda: False) -> Equilibrium:
    """The equilibrium whose classes share each link by the rule of proportionality."""
    if len(state.drivers) == 1 or state.route_choice is not None:
        return state
    routes = routes_of(state, stop)
    assert isinstance(routes, MaxEntropyRoutes)
    split = replace(with_arc_flows(state, routes.class_flow), flow=state.flow)
    _KNOWN_ROUTES[split] = routes
    return split
