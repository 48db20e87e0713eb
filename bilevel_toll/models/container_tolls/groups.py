"""Which orders share their costs: the bottleneck groups of Bruijns's Algorithm 4.

Every order wishes for its solo routing. A service that is wished for beyond its capacity is a bottleneck, and joins
the orders that wish for it. A wished path through a bottleneck that the assignment grants is then fixed, the orders
that it displaces wish again, and each new bottleneck is treated in the same way.

The algorithm can miss a chain of displacements, and leave an order to bear a delay alone. So a delayed order also joins
those that fill its solo routing in the assignment.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass

from scipy.cluster.hierarchy import DisjointSet

from bilevel_toll.followers.containers.min_cost_flow import route
from bilevel_toll.followers.containers.space_time import SpaceTime
from bilevel_toll.followers.containers.timetable import Assignment, Path, Routing, loads
from bilevel_toll.solvers.run import Run


@dataclass(frozen=True)
class Groups:
    """Each order's group, counted from 0. The search is not `complete` if time ran out."""

    label: list[int]
    bottlenecks: set[int]
    complete: bool = True

    @property
    def members(self) -> list[list[int]]:
        members: list[list[int]] = [[] for _ in range(max(self.label) + 1)]
        for w, group in enumerate(self.label):
            members[group].append(w)
        return members


@dataclass(frozen=True)
class _State:
    """Each order's fixed containers, its wishes for the rest, and the bottlenecks met on the way here."""

    fixed: Assignment
    wishes: Assignment
    known: frozenset[int]


def find_groups(network: SpaceTime, assignment: Assignment, solo: Assignment, run: Run, *, single: bool) -> Groups:
    """Among equally cheap solo routings, an order wishes for the one that it was given, if it was given one."""
    timetable, capacity = network.timetable, network.capacity
    delayed = [c > k * (1 + 1e-9) for c, k in zip(*map(timetable.order_costs, (assignment, solo)), strict=True)]
    wishes = [alone if late else given for late, alone, given in zip(delayed, solo, assignment, strict=True)]
    first = _State([{} for _ in solo], wishes, frozenset())
    bottlenecks = _new_bottlenecks(network, first)
    if single:
        return Groups([0] * len(solo), set(bottlenecks))

    joined = DisjointSet(range(len(solo)))
    riders, total = _riders(assignment), loads(*assignment)
    for w in filter(delayed.__getitem__, range(len(solo))):
        own = loads(assignment[w])
        for s, wished in loads(solo[w]).items():
            if wished + total[s] - own[s] > capacity[s]:
                _join(joined, [w, *riders[s]])
    complete = _follow_displacements(network, assignment, first, joined, run)
    numbers: dict[int, int] = {}
    return Groups([numbers.setdefault(joined[w], len(numbers)) for w in range(len(solo))], set(bottlenecks), complete)


def _follow_displacements(
    network: SpaceTime, assignment: Assignment, first: _State, joined: DisjointSet, run: Run
) -> bool:
    """Join the orders at each bottleneck, and say whether the search ended. It fixes a path once per bottleneck."""
    states = [first]
    tried: set[tuple[int, int, Path]] = set()
    while states:
        state = states.pop(0)
        bottlenecks = _new_bottlenecks(network, state)
        for orders in bottlenecks.values():
            _join(joined, orders)
        for s, orders in bottlenecks.items():
            for w, path in [(order, wish) for order in orders for wish in state.wishes[order] if s in wish]:
                if joined.n_subsets == 1:
                    return True
                if path in assignment[w] and path not in state.fixed[w] and (s, w, path) not in tried:
                    if run.stopped:
                        return False
                    tried.update((leg, w, path) for leg in path if leg in bottlenecks)
                    after = _fix(network, state, w, path, assignment[w][path])
                    states.append(_State(*after, state.known.union(bottlenecks)))
    return True


def _fix(network: SpaceTime, state: _State, w: int, path: Path, flow: int) -> tuple[Assignment, Assignment]:
    """The fixed containers and wishes once order w has `flow` on `path`. The assignment shows that all can wish."""
    fixed, wishes = list(state.fixed), list(state.wishes)
    fixed[w] = fixed[w] | {path: flow}
    wishes[w] = dict(Counter(wishes[w]) - Counter({path: flow}))
    room = network.capacity.copy()
    for s, load in loads(*fixed).items():
        room[s] -= load
    legs = set(path)
    for other in {w, *(other for other, wish in enumerate(wishes) if not all(map(legs.isdisjoint, wish)))}:
        left = int(network.demand[other]) - sum(fixed[other].values())
        if sum(wishes[other].values()) != left or any(load > room[s] for s, load in loads(wishes[other]).items()):
            wishes[other] = route(network, other, left, room).routing
    return fixed, wishes


def _new_bottlenecks(network: SpaceTime, state: _State) -> dict[int, list[int]]:
    """The services that are newly over capacity, each with the orders that have or want a place on it."""
    load = loads(*state.fixed, *state.wishes)
    over = sorted(s for s in load.keys() - state.known if load[s] > network.capacity[s])
    riders = _riders([fixed | wish for fixed, wish in zip(state.fixed, state.wishes, strict=True)]) if over else {}
    return {s: riders[s] for s in over}


def _riders(routings: list[Routing]) -> dict[int, list[int]]:
    riders: dict[int, list[int]] = defaultdict(list)
    for w, routing in enumerate(routings):
        for s in {leg for path in routing for leg in path}:
            riders[s].append(w)
    return riders


def _join(joined: DisjointSet, orders: list[int]) -> None:
    for other in orders[1:]:
        joined.merge(orders[0], other)
