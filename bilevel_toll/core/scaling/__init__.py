"""The sizes that condition the solvers."""
