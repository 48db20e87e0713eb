"""Branch and bound over a block's value function."""
