"""Pyomo expressions and rows: their terms, ranges, curvature and arrays."""
