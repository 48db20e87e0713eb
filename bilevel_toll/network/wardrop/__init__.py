"""Wardrop's equilibrium, in which every used path is a cheapest one of its pair.

`path_generation` finds it where a path's cost is a sum over its links, and `column_generation` where a path also has a
cost of its own. Both list the `swaps` of flow between known paths, equalise costs along them by `balancing`, and take
derivatives from `sensitivity`.
"""
