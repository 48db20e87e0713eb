"""What the traffic study types share: a road network, its demand, and lists of its links."""

from dataclasses import replace
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from bilevel_toll.errors import DataError
from bilevel_toll.network.classes import Logit
from bilevel_toll.network.demand import Demand
from bilevel_toll.network.graph import LinkId
from bilevel_toll.network.roads import Network
from bilevel_toll.readers import classes
from bilevel_toll.readers.demand import read_demand
from bilevel_toll.readers.links import link_positions
from bilevel_toll.readers.networks import read_network
from bilevel_toll.readers.roads.parts import NODE_COLUMNS
from bilevel_toll.readers.roads.turns import TURN_COLUMNS
from bilevel_toll.readers.tables import StudyFiles, study_table
from bilevel_toll.schema import Schema


class TrafficFiles(Schema):
    network: str
    demand: str
    nodes: str | None = None
    turns: str | None = None


class TrafficReading(Schema):
    """The parameters that affect only how the files are read."""

    toll_factor: float = Field(default=0.0, ge=0)
    distance_factor: float = Field(default=0.0, ge=0)
    first_thru_node: int | None = Field(default=None, ge=0)
    dispersion: float | None = Field(default=None, gt=0)


class ChoiceFiles(TrafficFiles):
    classes: str | None = None


class ChoiceReading(TrafficReading):
    """With the keys of a template that takes classes and logit route choice."""

    route_choice: Literal["deterministic", "logit"] = "deterministic"
    theta: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _theta_goes_with_logit(self) -> Self:
        if self.route_choice == "logit" and self.theta is None:
            raise ValueError('route_choice = "logit" needs a theta')
        if self.route_choice != "logit" and self.theta is not None:
            raise ValueError('theta has no effect without route_choice = "logit"')
        return self


def load_network(study: StudyFiles, params: TrafficReading, key: str = "network") -> Network:
    """For a template without classes, the links that cars may not drive are shut."""
    factors = params.model_dump(include={"toll_factor", "distance_factor"}, exclude_unset=True)
    network = read_network(
        study.data[key],
        columns=study.columns.get(key),
        nodes=study_table(study, "nodes", NODE_COLUMNS) if "nodes" in study.data else None,
        turns=study_table(study, "turns", TURN_COLUMNS) if "turns" in study.data else None,
        first_thru_node=params.first_thru_node,
        **factors,
    )
    if "classes" in study.data:
        return classes.with_uses(network, study_table(study, "classes", classes.COLUMNS))
    if network.uses and not isinstance(params, ChoiceReading):
        return replace(network.changed(open=network.allowed(None)), uses={})
    return network


def load_traffic(study: StudyFiles, params: TrafficReading) -> tuple[Network, Demand]:
    network = load_network(study, params)
    columns = study.columns.get("demand")
    demand = read_demand(study.data["demand"], columns=columns, dispersion=params.dispersion, network=network)
    if demand.classes and not isinstance(params, ChoiceReading):
        raise DataError(
            f"{study.data['demand']}: the model {study.model} has no classes; "
            'to ignore the column, set class = "" under [columns.demand]'
        )
    return network, demand


def load_choice(study: StudyFiles, params: ChoiceReading) -> dict[str, Any]:
    """The arguments `classes` and `route_choice` of a `TrafficEquilibrium`."""
    named = classes.classes_of(study_table(study, "classes", classes.COLUMNS)) if "classes" in study.data else None
    return {"classes": named, "route_choice": None if params.theta is None else Logit(params.theta)}


def load_links(study: StudyFiles, key: str, network: Network) -> list[LinkId]:
    """The ids in a link list, each once, in the file's order."""
    rows = link_positions(study_table(study, key, ("link", "from", "to")), network.graph)
    return list(dict.fromkeys(network.links[position] for row in rows for position in row))
