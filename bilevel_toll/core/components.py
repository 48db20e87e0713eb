"""Which kinds of Pyomo component may stand where, and what to do about the others."""

from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import sizeof_expression
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunct
from pyomo.mpec import Complementarity
from pyomo.network import Arc, Port

from bilevel_toll.core.disjunctions import LOGICAL, enclosing_disjunct
from bilevel_toll.errors import ModelError

BLOCKS = (pyo.Block, pyo.Piecewise, Disjunct)
_DATA = (pyo.Param, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.BuildAction, pyo.BuildCheck, pyo.Suffix, ContinuousSet)
_PASSIVE = (*_DATA, pyo.Var, pyo.BooleanVar, pyo.Expression, pyo.ExternalFunction, Integral, Port)
_ANYWHERE = (pyo.Block, pyo.Piecewise, pyo.Constraint)
_PAIRED = (Complementarity, pyo.SOSConstraint)

_DISCRETISE = 'call TransformationFactory("dae.finite_difference").apply_to(model, nfe=...), or use "dae.collocation"'
_BY_BINARIES = 'bound its variables, and call TransformationFactory("gdp.bigm").apply_to() on that block'
_ADVICE = {
    Disjunct: _BY_BINARIES,
    **dict.fromkeys(LOGICAL, _BY_BINARIES),
    Arc: 'call TransformationFactory("network.expand_arcs").apply_to(model)',
    Complementarity: "write it as rows with a binary variable",
    pyo.SOSConstraint: 'write it as rows with binary variables, or give a Piecewise pw_repn="INC"',
    pyo.Objective: "move it outside, and let the Disjunct's rows set a variable that it uses",
}


def is_passive(component: Any) -> bool:
    """Whether a component says nothing by itself. One that would be misread as such is refused."""
    kind = component.ctype
    if kind is DerivativeVar:
        raise ModelError(f"the derivative '{component.name}' is not discretised; declare it, and then {_DISCRETISE}")
    if kind is ContinuousSet and "scheme" not in component.get_discretization_info():
        raise ModelError(f"the continuous set '{component.name}' is not discretised; {_DISCRETISE}")
    if kind is Integral and _is_stale(component):
        raise ModelError(
            f"the integral '{component.name}' still sums over the points from before the discretisation; "
            "apply that to the block that holds the integral, or declare the integral afterwards"
        )
    if kind is pyo.Suffix and component.local_name == "sosno" and len(component):
        raise ModelError(f"the suffix '{component.name}' declares ordered sets; write each as an SOSConstraint")
    return kind in _PASSIVE or component.is_reference()


def _is_stale(integral: Any) -> bool:
    """Pyomo rebuilds integrals only if the very block that it discretises holds one."""
    block = integral.parent_block()
    pairs = ((member.expr, integral._rule(block, index)) for index, member in integral.items())
    return any(sizeof_expression(built) != sizeof_expression(fresh) for built, fresh in pairs)


def refuse_logic(player: Any) -> None:
    for component in player.component_objects(LOGICAL, active=True):
        require_supported(component, player)


def require_supported(component: Any, player: Any | None) -> None:
    """`player` is the follower or competing leader that holds the component, if there is one."""
    kind = component.ctype
    allowed: tuple[type, ...]
    if player is not None:
        allowed, where = (*_ANYWHERE, pyo.Objective), f" inside '{player.name}'"
    elif kind not in _ANYWHERE and enclosing_disjunct(component) is not None:
        allowed, where = (Disjunct, *LOGICAL), " inside a Disjunct"
    else:
        allowed, where = (*_ANYWHERE, pyo.Objective, Disjunct, *LOGICAL, *_PAIRED), ""
    if kind not in allowed:
        advice = _ADVICE.get(kind, "deactivate it, or transform it into constraints first")
        raise ModelError(f"'{component.name}' is a {kind.__name__}, which is not supported{where}; {advice}")
