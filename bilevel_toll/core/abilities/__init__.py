"""What a block may offer to the strategies: the protocols, and the records that cross them."""
