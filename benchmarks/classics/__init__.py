"""The field's classic models. Each function gives the bilevel model, and a function that solves it by hand.

By hand means the reformulation or search that a researcher would write for HiGHS or NumPy, guessed bounds included.
"""
