"""An equilibrium's figures on the arcs of its routing graph: the links, and then the turns."""

from dataclasses import replace

import numpy as np

from bilevel_toll.network.equilibrium import Equilibrium
from bilevel_toll.network.graph import Floats
from bilevel_toll.network.roads import weighted_sum


def arc_times(state: Equilibrium) -> Floats:
    return np.append(state.time, state.network.graph.turn_penalty)


def arc_costs(state: Equilibrium) -> Floats:
    """By class, in time. A cost is infinite where the class may not drive."""
    penalty = state.network.graph.turn_penalty
    classes = zip(state.drivers, state.class_toll, strict=True)
    return np.array([np.append(drivers.cost(state.time, state.toll, own), penalty) for drivers, own in classes])


def arc_flows(state: Equilibrium) -> Floats:
    """By class, in vehicles."""
    return np.array([np.append(part.flow, part.turn_flow) for part in state.classes.values()])


def with_arc_flows(state: Equilibrium, flows: Floats) -> Equilibrium:
    """The same equilibrium with other flows by class, which must leave every cost as it is."""
    links, time, classes = state.flow.size, arc_times(state), {}
    for drivers, flow, charge in zip(state.drivers, flows, state.charges, strict=True):
        classes[drivers.name] = replace(
            state.classes[drivers.name],
            flow=flow[:links],
            turn_flow=flow[links:],
            total_travel_time=weighted_sum(flow, time),
            revenue=weighted_sum(flow[:links], charge),
        )
    total = np.array([drivers.pce for drivers in state.drivers]) @ flows
    revenue = sum(part.revenue for part in classes.values())
    return replace(
        state,
        flow=np.where(state.network.rising, state.flow, total[:links]),
        turn_flow=total[links:],
        classes=classes,
        total_travel_time=sum(part.total_travel_time for part in classes.values()),
        revenue=revenue,
        social_surplus=state.consumer_surplus + revenue,
    )
