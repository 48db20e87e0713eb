"""The tables that describe a road network, as each format hands them over."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bilevel_toll.readers.cells.vocabulary import DIRECTIONAL, SIDES
from bilevel_toll.readers.tables import Table

LINK_COLUMNS = (
    *("link", "from", "to", "directed", "direction", "oneway", "allowed_uses", "modes"),
    *("length", "vdf_capacity", "peak_load_factor", *DIRECTIONAL),
    *("cost_function", "conic_a", "conic_b", "akcelik_j", "akcelik_period"),
    *("facility_type", "link_type", "highway", "maxspeed", "geometry"),
    *("lanes_forward", "lanes_backward", "lanes_both_ways", "maxspeed_forward", "maxspeed_backward"),
    *(f"{column}_{side}" for column in DIRECTIONAL for side in SIDES),
)
NODE_COLUMNS = ("node", "x", "y", "geometry", "zone_id", "node_type", "is_centroid")
OSM_IDS = ("osmid", "osm_id", "osm_way_id")


@dataclass(frozen=True)
class Parts:
    """A table of links, and whatever else the format has.

    Attributes:
        format: "GMNS", "AequilibraE", "OpenStreetMap" or "TNTP", or blank for a table on its own.
        zones: The nodes of each zone. Without any, demand is between nodes.
        movements: The turns that are allowed, as GMNS lists them.
        groups: The uses that each name stands for.
        mode_names: The use that each letter of `modes` stands for.
        length_unit: The unit of length, if the format says.
        speed_unit: Likewise.
        road_types: The column that has OpenStreetMap's types of road, if the links came from there.
    """

    links: Table
    format: str = ""
    nodes: Table | None = None
    zones: Mapping[str, list[str]] = field(default_factory=dict)
    movements: Table | None = None
    groups: Mapping[str, list[str]] = field(default_factory=dict)
    mode_names: Mapping[str, str] = field(default_factory=dict)
    length_unit: str = ""
    speed_unit: str = ""
    road_types: str = ""
