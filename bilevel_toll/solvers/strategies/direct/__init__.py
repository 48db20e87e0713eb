"""Strategies for models in which the leader has no search to make: a block's own reply, or its system optimum."""
