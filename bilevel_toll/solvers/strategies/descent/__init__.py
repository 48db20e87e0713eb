"""Local searches along the gradient that a block pulls back through its reply."""
