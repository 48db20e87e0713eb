"""A directed graph with named nodes and links."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bilevel_toll.errors import DataError

Floats = NDArray[np.float64]
Indices = NDArray[np.int32]
Integers = NDArray[np.int64]
Positions = NDArray[np.uint32]  # unsigned, which spares a kernel the test for a negative index
LinkId = int | str
Turns = Mapping[tuple[LinkId, LinkId], float]


@dataclass(frozen=True, eq=False)
class Graph:
    """Link `a` has the id `links[a]` and runs from node `tail[a]` to node `head[a]`. Links keep the input's order.

    `closed` names the nodes that carry no through traffic. `coordinates` maps node names to (x, y) where known.
    `turns` has the time that it takes to turn from one link into another. Infinity bans a turn, and others are free.
    `shapes` has the points (x, y) along each link that bends, from its tail to its head.
    `centroids` names the nodes at which the data let trips start, whether or not they are closed or have any link.
    """

    nodes: tuple[str, ...]
    links: tuple[LinkId, ...]
    tail: Indices
    head: Indices
    closed: frozenset[str] = frozenset()
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    turns: Turns = field(default_factory=dict)
    shapes: Mapping[LinkId, Floats] = field(default_factory=dict)
    centroids: frozenset[str] = frozenset()

    @classmethod
    def from_links(cls, ends: Iterable[tuple[Any, Any]], ids: Sequence[LinkId] | None = None) -> "Graph":
        """The graph of some (from, to) pairs. Ids count from 1 unless given."""
        index: dict[str, int] = {}
        pairs = np.array([[index.setdefault(str(n), len(index)) for n in pair] for pair in ends], dtype=np.int32)
        tail, head = pairs.reshape(-1, 2).T.copy()
        return cls(tuple(index), tuple(range(1, tail.size + 1) if ids is None else ids), tail, head)

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.nodes)}

    @cached_property
    def ends(self) -> list[tuple[str, str]]:
        """Each link's (from, to) names."""
        return [(self.nodes[i], self.nodes[j]) for i, j in zip(self.tail, self.head, strict=True)]

    @cached_property
    def through(self) -> NDArray[np.bool_]:
        """For each node, whether a path may pass through it."""
        return np.array([name not in self.closed for name in self.nodes], dtype=bool)

    @cached_property
    def forward_star(self) -> tuple[Indices, Indices]:
        """(start, link): the links out of node i are `link[start[i]:start[i + 1]]`."""
        return _star(self.tail, len(self.nodes))

    @cached_property
    def backward_star(self) -> tuple[Indices, Indices]:
        """Like `forward_star`, for the links into each node."""
        return _star(self.head, len(self.nodes))

    @property
    def routing(self) -> "Graph":
        """The graph on which routes are sought. It has no turns, and begins with this one's nodes and links.

        A junction with turns is split into a node for each link's end. Further links join those to each other, for the
        turns that are not banned, and to the junction's own node, where trips still begin and end.
        """
        return self._split[0] if self.turns else self

    @property
    def turn_penalty(self) -> Floats:
        """The time of each link that `routing` adds."""
        return self._split[1] if self.turns else np.zeros(0)

    @property
    def site(self) -> Indices:
        """For each node of `routing`, the node of this graph at which it lies."""
        site = np.arange(len(self.routing.nodes), dtype=np.int32)
        site[self.routing.tail[: self.tail.size]], site[self.routing.head[: self.head.size]] = self.tail, self.head
        return site

    def on_arcs(self, values: Floats) -> Floats:
        """Values for this graph's links, along the last axis, with a 0 for each link that `routing` adds."""
        missing = len(self.routing.links) - values.shape[-1]
        return np.concatenate([values, np.zeros((*values.shape[:-1], missing))], axis=-1) if missing else values

    def check_turns(self) -> None:
        """Refuse turns between links that do not meet, and penalties that are negative or not numbers."""
        for (one, other), penalty in self.turns.items():
            if self.head[self.link_index(one)] != self.tail[self.link_index(other)]:
                raise DataError(f"there is no turn from link {one} into link {other}: they do not meet")
            if not penalty >= 0:
                raise DataError(f"the turn from link {one} into link {other} has the penalty {penalty}, not 0 or more")

    def link_index(self, link: Any) -> int:
        """The position of the link with this id."""
        try:
            return self._positions[str(link)]
        except KeyError:
            raise DataError(f"the network has no link with the id {link!r}") from None

    def between(self, start: Any, end: Any) -> list[int]:
        """The positions of the links from one node to another."""
        return self._parallel.get((str(start), str(end)), [])

    def link_table(self, **columns: Any) -> pd.DataFrame:
        """A result table of `link`, `from`, `to` and the given columns."""
        return pd.DataFrame(
            [(a, *ends) for a, ends in zip(self.links, self.ends, strict=True)], columns=["link", "from", "to"]
        ).assign(**columns)

    def node_tables(self) -> dict[str, pd.DataFrame]:
        """The result tables `nodes` and `shapes`, where there are coordinates. Reports draw the network from them."""
        rows = [(name, *self.coordinates[name]) for name in self.nodes if name in self.coordinates]
        tables = {"nodes": pd.DataFrame(rows, columns=["node", "x", "y"])} if rows else {}
        if points := [(link, x, y) for link, line in self.shapes.items() for x, y in line.tolist()]:
            tables["shapes"] = pd.DataFrame(points, columns=["link", "x", "y"])
        return tables

    @cached_property
    def _split(self) -> tuple["Graph", Floats]:
        self.check_turns()
        rules = {(self.link_index(a), self.link_index(b)): float(time) for (a, b), time in self.turns.items()}
        junctions = sorted({int(self.head[a]) for (a, _), time in rules.items() if time and self.through[self.head[a]]})
        nodes, tail, head = list(self.nodes), self.tail.copy(), self.head.copy()
        added: list[tuple[int, int, float]] = []
        for node in junctions:
            arriving, leaving = (
                a[at[node] : at[node + 1]].tolist() for at, a in (self.backward_star, self.forward_star)
            )
            for links, ends, side in ((arriving, head, "from"), (leaving, tail, "to")):
                ends[links] = len(nodes) + np.arange(len(links))
                nodes += [f"{self.nodes[node]} ({side} link {self.links[a]})" for a in links]
            added += [(head[a], node, 0.0) for a in arriving] + [(node, tail[b], 0.0) for b in leaving]
            added += [(head[a], tail[b], rules.get((a, b), 0.0)) for a in arriving for b in leaving]
        start, end, penalty = np.array([arc for arc in added if arc[2] < np.inf]).reshape(-1, 3).T
        links = (*self.links, *(f"(turn {index + 1})" for index in range(penalty.size)))
        tail, head = np.append(tail, start).astype(np.int32), np.append(head, end).astype(np.int32)
        return Graph(tuple(nodes), links, tail, head, self.closed | {nodes[i] for i in junctions}), penalty.copy()

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {str(link): index for index, link in enumerate(self.links)}

    @cached_property
    def _parallel(self) -> dict[tuple[str, str], list[int]]:
        found: dict[tuple[str, str], list[int]] = {}
        for index, ends in enumerate(self.ends):
            found.setdefault(ends, []).append(index)
        return found


def _star(node_of_link: Indices, count: int) -> tuple[Indices, Indices]:
    start = np.concatenate([[0], np.cumsum(np.bincount(node_of_link, minlength=count))])
    return start.astype(np.int32), np.argsort(node_of_link, kind="stable").astype(np.int32)
