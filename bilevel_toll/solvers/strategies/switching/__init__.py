"""Local searches over a leader's discrete choices, with the rest set by descent."""
