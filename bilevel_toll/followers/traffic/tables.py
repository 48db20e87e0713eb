"""An equilibrium's result tables, and who gains and who pays between two of them."""

from typing import Any

import numpy as np
import pandas as pd

from bilevel_toll.core.algebra.expressions import is_number
from bilevel_toll.followers.traffic.inputs import InputLayout
from bilevel_toll.network.analyses import ALL
from bilevel_toll.network.analyses.proportionality import routes_of
from bilevel_toll.network.demand import FixedDemand
from bilevel_toll.network.equilibrium import Equilibrium
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run

_LEAST_SECONDS = 1.0  # for the routes, once the time is up


def state_tables(state: Equilibrium) -> dict[str, pd.DataFrame]:
    """`links`, whose cost leaves out the toll, `demand` if it is elastic, and `nodes`."""
    network = state.network
    capacity = np.where((network.cost_function != "polynomial") & (network.capacity > 0), network.capacity, np.nan)
    links = {"flow": state.flow, "cost": state.time + network.fixed_cost, "toll": state.toll, "capacity": capacity}
    tables = {"links": network.graph.link_table(**links)}
    if not all(isinstance(drivers.demand, FixedDemand) for drivers in state.drivers):
        parts = (
            pd.DataFrame({"origin": each.demand.origins, "destination": each.demand.destinations})
            .assign(demand=state.demand[each.rows])
            .assign(**{} if each.name is None else {"class": each.name})
            for each in state.drivers
        )
        tables["demand"] = pd.concat(parts, ignore_index=True)
    return tables | network.graph.node_tables()


def with_decisions(
    tables: dict[str, pd.DataFrame], layout: InputLayout, inputs: list[Any], values: Floats
) -> dict[str, pd.DataFrame]:
    """The tables with what the leader decided besides tolls. An input that is a plain number is no decision.

    `links` gains `added_capacity`, `added_time` and `open`, which are NaN on the other links. `trip_changes` has the
    pairs whose trips the leader sets, and the `base_trips` that the demand gave them. `class_tolls` has each
    class's own `toll` on a link, decided or not, and the `total_toll` that one of its vehicles pays there.
    """
    is_decided = np.array([not is_number(item) for item in inputs])
    own, links = layout.own_values(), tables["links"].copy()
    columns = {
        "capacity": ("added_capacity", values - own),
        "free_flow_time": ("added_time", values - own),
        "open": ("open", values.round()),
    }
    for kind, (column, amounts) in columns.items():
        if (decided := is_decided[part := layout.slices[kind]]).any():
            links[column] = pd.Series(amounts[part][decided], layout.links[kind][decided])
    tables = tables | {"links": links}
    if (decided := is_decided[part := layout.slices["trips"]]).any():
        pairs = pd.DataFrame(layout.pairs, columns=["origin", "destination"])
        tables["trip_changes"] = pairs.assign(base_trips=own[part], trips=values[part])[decided].reset_index(drop=True)
    if layout.payer.size:
        tables["class_tolls"] = _class_tolls(links, layout, values[layout.slices["class_toll"]])
    return tables


def _class_tolls(links: pd.DataFrame, layout: InputLayout, own: Floats) -> pd.DataFrame:
    tolled = links.iloc[layout.links["class_toll"]].reset_index(drop=True)
    total = layout.of_payers("toll_factor") * tolled["toll"] + own
    table = tolled[["link", "from", "to"]].assign(toll=own, total_toll=total)
    table.insert(0, "class", [layout.traffic.drivers[index].name for index in layout.payer])
    return table


def incidence(before: Equilibrium, after: Equilibrium, run: Run) -> dict[str, pd.DataFrame]:
    """The tables `zones`, by origin and class, and `classes` if there are any.

    `gain` is the change in consumer surplus, after tolls, and `paid` is the tolls. Both are in money.
    """
    graph, zones = after.network.graph, []
    gain, paid = _surplus(after) - _surplus(before), _paid(after, run.overtime(_LEAST_SECONDS))
    for drivers in after.drivers:
        origins, row = np.unique(drivers.demand.ends(graph)[0], return_inverse=True)
        figures = {"trips": after.demand, "gain": gain, "paid": paid}
        sums = {name: np.bincount(row, values[drivers.rows], origins.size) for name, values in figures.items()}
        zones.append(pd.DataFrame({"zone": [graph.nodes[i] for i in origins], "class": drivers.name or ALL} | sums))
    tables = {"zones": pd.concat(zones, ignore_index=True)}
    if after.drivers[0].name is not None:
        classes = tables["zones"].groupby("class", sort=False)[["trips", "gain", "paid"]].sum()
        times = {name: part.total_travel_time for name, part in after.classes.items()}
        tables["classes"] = classes.assign(total_travel_time=pd.Series(times)).reset_index()
    return tables


def _surplus(state: Equilibrium) -> Floats:
    spent = state.demand * np.where(state.demand > 0, state.pair_cost, 0.0)
    parts = [d.value_of_time * (d.demand.benefit(state.demand[d.rows]) - spent[d.rows]) for d in state.drivers]
    return np.concatenate(parts)


def _paid(state: Equilibrium, run: Run) -> Floats:
    paid, graph = np.zeros(state.demand.size), state.network.graph
    for index, drivers in enumerate(state.drivers if state.charges.any() else ()):
        toll = graph.on_arcs(state.charges[index])[None]
        mean = routes_of(state, lambda: run.stopped).means(index, toll, *drivers.demand.ends(graph))[0]
        paid[drivers.rows] = state.demand[drivers.rows] * np.nan_to_num(mean)
    return paid
