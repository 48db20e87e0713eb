"""Road networks, travel demand, traffic equilibrium and its derivatives. No Pyomo.

graph, roads, link_costs, demand, classes    the data
equilibrium, outcome                         `Assignment`, and the `Equilibrium` that it returns
route_choice                                 what an `Assignment` asks of `wardrop` and `logit`
wardrop/                                     deterministic equilibrium, on generated paths
logit/                                       stochastic equilibrium, by recursive logit
paths/                                       shortest paths, for each kind of cost
analyses/                                    skims, select-link flows and the flows of each class
compiled                                     Numba kernels, their threads, and the clock
"""
