"""Readers of tables, networks and demand, in the formats that people have them in.

`formats` turns a file into a grid of `cells`, which `tables` types by column. `roads` gives a link table its meaning,
and `network_formats` gathers the tables of a format that has several.
A column or file that would change the answer is obeyed, or else the user is warned that it was not.
"""
