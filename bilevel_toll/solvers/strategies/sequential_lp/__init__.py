"""Sequential linear programming (SLP) over a block's replies, with generated columns and several starts.

With amounts x, the leader's objective f(x), and the excess e(x) by which x fails to be a reply, each step solves

    maximise  ∇f(x) · d − penalty · (e(x) + ∇e(x) · d)⁺    subject to  |d| <= radius,

and moves to x + d. The penalty rises from step to step, until no excess is left.
"""
