"""Copies of a model in which the followers are algebra."""
