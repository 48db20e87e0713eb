"""What the methods for linear problems with integer followers share: the rows of both levels, and true replies."""
