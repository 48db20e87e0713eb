"""Interdiction as a hitting set: the leader must close every reply that is as good as the best one it has left open."""
