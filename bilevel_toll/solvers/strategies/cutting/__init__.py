"""Strategies that cut off the leader's points with the followers' replies to them."""
