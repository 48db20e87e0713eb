"""Answers without a proof, for followers whose optimality conditions are known."""
