"""Every follower as an oracle: a reply to a decision, and where it has one, the gradient of that reply."""
