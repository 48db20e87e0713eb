"""Small rewrites of a problem into an equivalent one. Each is a function that returns a `Reduction`, or None."""
