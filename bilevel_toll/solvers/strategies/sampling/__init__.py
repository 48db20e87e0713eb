"""The last resort for a block: nothing but its replies."""
