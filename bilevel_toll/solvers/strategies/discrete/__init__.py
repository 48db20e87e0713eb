"""Local search over a leader's discrete choices, for any mixture of followers."""
