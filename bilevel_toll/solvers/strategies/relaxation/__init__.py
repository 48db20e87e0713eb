"""`relaxation`: decisions for integer followers, from the problem in which they need not choose whole numbers."""
