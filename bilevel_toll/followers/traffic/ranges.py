"""The ranges within which a block's inputs have a meaning, and the ordinary sizes of its inputs and outputs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from bilevel_toll.core.algebra.expressions import is_number
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.network.graph import Floats


def input_rows(block: Any) -> list[Row]:
    """A row for each input that the variables' bounds do not already keep within its meaning."""
    layout, (lowest, highest), rows = block.input_layout, block.input_ranges(), []
    for kind, component in (
        ("free_flow_time", block.free_flow_time),
        ("open", block.open),
        ("trips", block.given_trips),
    ):
        items, part, most = list(component.values()), layout.slices[kind], 1.0 if kind == "open" else math.inf
        beyond = np.flatnonzero((lowest[part] < 0) | (highest[part] > most))
        rows += [Row(items[index], 0.0, items[index].expr, most) for index in beyond]
    return [*rows, *_subsidy_rows(block, lowest, highest), *_class_subsidy_rows(block, lowest, highest)]


def _subsidy_rows(block: Any, lowest: Floats, highest: Floats) -> Iterator[Row]:
    """No empty link may cost less than nothing, while it is open."""
    layout, traffic = block.input_layout, block.traffic
    if (lowest_toll := lowest[layout.slices["toll"]]).min(initial=0.0) >= 0:
        return
    tolls, changes, (best, worst) = list(block.toll.values()), block.changes(), layout.extremes(lowest, highest)
    least = layout.least_toll(best.roads(traffic.network))
    for a in np.flatnonzero(lowest_toll < least).tolist():
        toll = tolls[a].expr
        if worst.open is not None and worst.open[a] < 0.5:
            toll = _while_open(toll, block.open[block.network.links[a]].expr, float(least[a] - lowest_toll[a]))
        if a in changes:
            empty = traffic.network.link_time(a, 0.0, **changes[a])
            for drivers, has_own in zip(traffic.drivers, layout.has_class_toll[:, a], strict=True):
                if drivers.allowed[a] and drivers.toll_weight and not has_own:
                    yield Row(tolls[a], -float(drivers.fixed_cost[a]), drivers.toll_weight * toll + empty, math.inf)
        elif not is_number(toll):
            yield Row(tolls[a], float(least[a]), toll, math.inf)


def _class_subsidy_rows(block: Any, lowest: Floats, highest: Floats) -> Iterator[Row]:
    """The same for a class with a toll of its own: toll factor · toll + class toll + the empty link's cost ≥ 0."""
    layout, network = block.input_layout, block.network
    if not layout.payer.size:
        return
    items, changes, (best, worst) = list(block.class_toll.values()), block.changes(), layout.extremes(lowest, highest)
    excess = layout.least_class_toll(best.roads(network), best.toll) - lowest[layout.slices["class_toll"]]
    for index in np.flatnonzero(excess > 0).tolist():
        drivers, a = block.traffic.drivers[layout.payer[index]], int(layout.links["class_toll"][index])
        charge = drivers.toll_factor * block.toll[network.links[a]].expr + items[index].expr
        if worst.open is not None and worst.open[a] < 0.5:
            charge = _while_open(charge, block.open[network.links[a]].expr, float(excess[index]))
        empty = network.link_time(a, 0.0, **changes[a]) if a in changes else float(network.empty_time[a])
        if not is_number(cost := charge / drivers.value_of_time + empty):
            yield Row(items[index], -float(drivers.fixed_cost[a]), cost, math.inf)


def _while_open(toll: Any, is_open: Any, excess: float) -> Any:
    """The toll of an open link, and a harmless one for a closed link. No subsidy passes its limit by over `excess`."""
    return toll + excess * (1 - is_open) if math.isfinite(excess) else toll * is_open


def sizes(block: Any) -> list[tuple[Any, float]]:
    """Ordinary sizes of the inputs and the outputs, from the data alone."""
    traffic, layout = block.traffic, block.input_layout
    trips, flow, time = traffic.most_trips.sum() or 1.0, traffic.usual_flow, traffic.usual_time
    worth = float(np.mean([drivers.value_of_time for drivers in traffic.drivers]))
    pair = trips / (traffic.most_trips.size or 1)
    by_kind = {"toll": worth * time, "free_flow_time": time, "open": 1.0, "trips": pair, "capacity": flow}
    by_kind |= {"class_toll": worth * time}
    by_kind |= {"pair_cost": time, "class_flow": flow, "time": trips * time, "beckmann": trips * time}
    inputs, own = block.inputs_as_written(), layout.own_values()
    found = [(variable, flow) for variable in block.flow.values()]
    found += [(variable, by_kind.get(kind, worth * trips * time)) for (kind, _), variable in block.figures().items()]
    for kind, part in layout.slices.items():
        given = zip(inputs[part], own[part].tolist(), strict=True)
        found += [(item, size if 0 < size < math.inf else by_kind[kind]) for item, size in given if not is_number(item)]
    return found
