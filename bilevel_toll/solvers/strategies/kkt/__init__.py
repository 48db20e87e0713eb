"""Strategies that replace each follower by its optimality conditions."""
