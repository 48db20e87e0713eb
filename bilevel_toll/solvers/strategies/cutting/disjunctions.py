"""Adds cuts of the form "this claim holds, or one of these rows is strictly violated" to a master problem.

A strict inequality over integers is rounded up to an exact one. Any other must hold by a margin, which is one
variable shared by all of them. A disjunct is switched with a big-M from proved ranges, or else by an SOS1 pair.
"""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.repn import generate_standard_repn

from bilevel_toll.core.algebra.expressions import interval
from bilevel_toll.core.algebra.lattice import lattice_step
from bilevel_toll.core.algebra.rows import between
from bilevel_toll.core.checking.replies import BLUR
from bilevel_toll.core.reformulation.cloning import add_block
from bilevel_toll.core.reformulation.working_copy import Pair

WIDEST_MARGIN = 1e-5
_LARGEST_M = 1e6


class Disjunctions:
    def __init__(self, parent: Any, box: ComponentMap) -> None:
        self.block = block = add_block(parent, "cuts")
        block.margin = pyo.Var(bounds=(0, WIDEST_MARGIN))
        self.box = ComponentMap([*box.items(), (block.margin, (0, WIDEST_MARGIN))])
        block.switch, block.slack = pyo.VarList(domain=pyo.Binary), pyo.VarList(domain=pyo.NonNegativeReals)
        block.rows = pyo.ConstraintList()
        self.uses_margin = False
        self.pairs: list[Pair] = []
        self._switches: dict[Any, Any] = {}

    def add(self, claim: Any, excesses: list[Any]) -> None:
        """Require claim <= 0, unless some excess is positive."""
        escapes = [switch for switch in map(self._escape, excesses) if switch is not None]
        claim = generate_standard_repn(claim).to_expression()
        if escapes:
            self.block.rows.add(self._switch_on(-claim) + sum(escapes) >= 1)
        else:
            self.block.rows.add(between(-math.inf, claim, 0))

    def _escape(self, excess: Any) -> Any | None:
        """A binary that can be 1 only if the excess is positive, or None if it never is."""
        form = generate_standard_repn(excess)
        excess = form.to_expression()
        if interval(excess, self.box)[1] <= BLUR:
            return None
        whole = form.is_linear() and all(variable.is_integer() for variable in form.linear_vars)
        if whole and (step := lattice_step(form.linear_coefs)):
            multiples = [round(coefficient / step) for coefficient in form.linear_coefs]
            least = math.floor((BLUR - form.constant) / step) + 1
            key = least, frozenset(zip(map(id, form.linear_vars), multiples, strict=True))
            if key not in self._switches:
                total = sum(k * variable for k, variable in zip(multiples, form.linear_vars, strict=True))
                self._switches[key] = self._switch_on(total - least)
            return self._switches[key]
        self.uses_margin = True
        return self._switch_on(excess - self.block.margin)

    def _switch_on(self, surplus: Any) -> Any:
        """A binary that forces surplus >= 0."""
        block, switch = self.block, self.block.switch.add()
        shortfall = -interval(surplus, self.box)[0]
        if shortfall <= _LARGEST_M:
            block.rows.add(between(0, surplus + max(shortfall, 0) * (1 - switch), math.inf))
        else:
            slack = block.slack.add()
            block.rows.add(surplus + slack >= 0)
            self.pairs.append(Pair(block, switch, slack))
        return switch
