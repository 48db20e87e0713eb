"""`enumeration`: a tree over the leader's integers, with the followers' replies at its nodes."""
