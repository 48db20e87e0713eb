"""Routes as people write them, such as a-c-e, and the list of all routes in a small network."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import numpy as np

from bilevel_toll.errors import DataError, listing
from bilevel_toll.network.demand import Demand
from bilevel_toll.network.graph import Graph, LinkId
from bilevel_toll.network.roads import Network

Route = tuple[int, ...]  # the positions of its links, in driving order

_STEPS_PER_ROUTE = 200  # the search for all routes gives up after this many, lest dead ends keep it busy


def require_one_class(network: Network, demand: Demand, subject: str) -> None:
    """Refuse what a model over routes of one kind of driver cannot use."""
    for found, extra in (
        (demand.classes, "a demand with classes"),
        (network.turns, "a network with turn penalties or bans"),
        (network.opposite_share, "an opposite_share: each link's time must depend on its own flow alone"),
    ):
        if found:
            raise DataError(f"{subject} cannot use {extra}")


def route_name(graph: Graph, route: Route) -> str:
    return "-".join([graph.ends[route[0]][0], *(graph.ends[link][1] for link in route)]) if route else ""


def routes_named(graph: Graph, written: str | Sequence[LinkId]) -> list[Route]:
    """The route with these link ids, or the routes through these nodes: several, where links are parallel.

    A node's name may itself hold a "-", so the text is matched against the graph.
    """
    if not isinstance(written, str):
        route = tuple(graph.link_index(link) for link in written)
        if not route or any(graph.head[a] != graph.tail[b] for a, b in pairwise(route)):
            raise DataError(f"the links {list(written)} do not join up into a route")
        return [route]
    readings = [nodes for nodes in _readings(graph, written.split("-"), ()) if len(nodes) > 1]
    if not readings:
        raise DataError(f"unknown route '{written}': {_fault(graph, written)}")
    if len(readings) > 1:
        raise DataError(f"the route '{written}' may be {' or '.join(map(str, readings[:2]))}; give its links instead")
    return list(product(*(graph.between(start, end) for start, end in pairwise(readings[0]))))


def _readings(graph: Graph, words: list[str], nodes: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    if not words:
        yield nodes
    for count in range(1, len(words) + 1):
        node = "-".join(words[:count]).strip()
        if node in graph.node_index and (not nodes or graph.between(nodes[-1], node)):
            yield from _readings(graph, words[count:], (*nodes, node))


def _fault(graph: Graph, written: str) -> str:
    words = [word.strip() for word in written.split("-")]
    if any("-" in node for node in graph.nodes):
        return "no chain of links spells it"
    if unknown := [word for word in words if word not in graph.node_index]:
        return f"the network has no node {listing(map(repr, unknown))}"
    gaps = (
        f"no link runs from '{start}' to '{end}'" for start, end in pairwise(words) if not graph.between(start, end)
    )
    return next(gaps, "it needs at least two nodes")


def all_routes(network: Network, origins: Sequence[int], ends: Sequence[int], most: int) -> list[list[Route]] | None:
    """Each pair's simple paths over open links, or None if there may be more than `most` in all."""
    if len(origins) > most:
        return None
    graph, is_open = network.graph, np.isfinite(network.free_flow_time)
    (start, leaving), head = graph.forward_star, graph.head.tolist()
    routes: list[list[Route]] = []
    steps, count = _STEPS_PER_ROUTE * most, 0
    for origin, destination in zip(origins, ends, strict=True):
        routes.append([])
        stack: list[tuple[Route, tuple[int, ...]]] = [((), (int(origin),))]
        while stack:
            route, visited = stack.pop()
            node, steps = visited[-1], steps - 1
            if node == destination:
                routes[-1].append(route)
                count += 1
            elif not route or graph.through[node]:
                onward = (a for a in leaving[start[node] : start[node + 1]][::-1].tolist() if is_open[a])
                stack += [((*route, a), (*visited, head[a])) for a in onward if head[a] not in visited]
            if count > most or steps < 0:
                return None
    return routes
