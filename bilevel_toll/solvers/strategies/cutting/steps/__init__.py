"""`improving-steps`: a master that leaves the integer followers no known step to a better reply."""
