"""Sequential linear programming with generated columns, from several starts."""
