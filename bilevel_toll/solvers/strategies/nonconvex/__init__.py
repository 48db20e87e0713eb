"""Strategies for followers that are not convex."""
