"""Methods for a block among whose replies the leader chooses, and which generates their parts as they are needed."""
