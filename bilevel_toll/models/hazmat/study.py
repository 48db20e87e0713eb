"""Hazmat tolls: a table of links with costs and risks, and a table of shipments."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bilevel_toll.errors import DataError, suggest
from bilevel_toll.followers.hazmat.shipping import Shipment, first_fault
from bilevel_toll.models.hazmat import problem as template
from bilevel_toll.network.graph import Floats, Graph
from bilevel_toll.network.paths.acceptable import Roads
from bilevel_toll.readers.links import graph_of, link_positions, read_coordinates, tollable_of
from bilevel_toll.readers.tables import Table, study_table
from bilevel_toll.schema import Schema

if TYPE_CHECKING:
    from bilevel_toll.io.study import Study

_LINK_COLUMNS = ("link", "from", "to", "cost", "risk", "probability", "consequence", "tollable")


class Files(Schema):
    network: str
    shipments: str
    untollable: str | None = None
    nodes: str | None = None


class Params(template.Params):
    two_way: bool = False


def load(study: "Study", params: Params) -> template.Problem:
    links = study_table(study, "network", _LINK_COLUMNS)
    links.require("from", "to", "cost")
    graph, directions = graph_of(links), 1 + params.two_way
    if params.two_way:
        graph = _with_reverse_links(graph, links.name)
    if "nodes" in study.data:
        graph = replace(graph, coordinates=read_coordinates(study.data["nodes"], study.columns.get("nodes")))
    cost = np.tile(links.numbers("cost", minimum=0), directions)
    tollable = np.tile(tollable_of(links), directions)
    if "untollable" in study.data:
        for positions in link_positions(study_table(study, "untollable", ("link", "from", "to")), graph):
            tollable[positions] = False

    table = study_table(study, "shipments", ("origin", "destination", "trucks", "type"))
    shipments = _shipments_of(table, graph)
    risk: dict[str, Floats] = {}
    for row, shipment in enumerate(shipments):
        if shipment.material not in risk:
            risk[shipment.material] = np.tile(_risk_of(links, shipment.material, table, row), directions)
    return template.Problem(graph, cost, risk, shipments, params, tollable)


def _with_reverse_links(graph: Graph, name: str) -> Graph:
    """The reverse of link 7 is "7r". They follow the file's own links, in the same order."""
    reverse = [f"{link}r" for link in graph.links]
    for link in sorted(set(reverse) & set(graph.links)):
        raise DataError(f"{name}: two_way gives a reverse link the id '{link}', which another link has; rename it")
    return Graph.from_links([*graph.ends, *((end, start) for start, end in graph.ends)], [*graph.links, *reverse])


def _shipments_of(table: Table, graph: Graph) -> list[Shipment]:
    """Types that differ only in letter case are one material, as their risk columns are."""
    table.require("origin", "destination", "trucks")
    spelling: dict[str, str] = {}
    materials = [spelling.setdefault(name.lower(), name) for name in table.text("type", "")]
    trucks = table.numbers("trucks", minimum=0).tolist()
    shipments = list(map(Shipment, table.text("origin"), table.text("destination"), trucks, materials))
    if fault := first_fault(Roads(graph), shipments):
        raise table.error(*fault)
    if not any(shipment.moves for shipment in shipments):
        raise DataError(f"{table.name}: no shipment puts a truck on a road, so there is nothing to toll")
    return shipments


def _risk_of(links: Table, material: str, shipments: Table, row: int) -> Floats:
    """A material's own column, or else the common one. `row` is its first shipment, which an error names."""
    own = [column.removeprefix("risk_") for column in links.columns if column.startswith("risk_")]
    name = "_".join(material.lower().split())
    if name in own:
        return links.numbers(f"risk_{name}", minimum=0)
    if links.has("risk"):
        return links.numbers("risk", minimum=0)
    if links.has("probability", "consequence"):
        return links.numbers("probability", minimum=0) * links.numbers("consequence", minimum=0)
    if not own:
        raise links.lacks("the column 'risk', or 'probability' and 'consequence', or one 'risk_<type>' per material")
    cause = f"{links.name} has no risk for the type '{material}'" if material else "the shipment needs a type"
    raise shipments.error(row, f"{cause}; {suggest(name, own)}")
