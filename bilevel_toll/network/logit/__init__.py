"""Recursive logit equilibrium. `walks` loads the network at fixed costs, and `newton` finds the fixed point."""
