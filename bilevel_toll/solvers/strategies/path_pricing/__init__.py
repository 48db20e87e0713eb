"""Network pricing (Labbé, Marcotte and Savard, 1998): the most revenue from followers who each take a shortest path."""
