"""Extends one reply into a policy: a formula that gives a candidate reply for every decision of the leader.

Any policy yields a valid cut, since the cut applies only where the policy is feasible. A better one is feasible, and
near optimal, over a wider region. Each policy here returns the given reply at the present values, and is integer
wherever the follower must be.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import evaluate, holding, is_number, nearest_allowed, variables_in
from bilevel_toll.core.algebra.forms import Form
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.checking.replies import Reply
from bilevel_toll.core.problem import FollowerProblem

_ACTIVE = 1e-7


def extend(follower: FollowerProblem, reply: Reply, forms: dict[Row, Form]) -> list[Any]:
    """One expression per variable of the follower. `forms` holds every row that the reply satisfies."""
    policy: list[Any] = [reply.values[variable] for variable in follower.variables]
    if not follower.is_linear:
        return policy
    if follower.pessimistic or not all(variable.is_integer() for variable in follower.parameters):
        _follow_basis(follower, forms, policy)
    elif follower.cost_form.has_fixed_coefficients and all(form.has_fixed_coefficients for form in forms.values()):
        _yield_to_interdiction(follower, forms, policy)
    return policy


def regret_form(follower: FollowerProblem) -> Form:
    """What a policy costs the follower, less what the master's own reply does."""
    return replace(follower.cost_form, constant=-follower.view.varying(follower.cost_form))


def _yield_to_interdiction(follower: FollowerProblem, forms: dict[Row, Form], policy: list[Any]) -> None:
    """Where one binary of the leader can forbid a variable's value, let that variable give way to it.

    For y <= 1 − x this is y·(1 − x), which gives the interdiction cuts of Fischetti et al. (2019).
    """
    for row, form in forms.items():
        switches = variables_in([form.constant])
        if len(form.linear) != 1 or len(switches) != 1 or not switches[0].is_binary():
            continue
        ((j, coefficient),), switch = form.linear.items(), switches[0]
        if not is_number(policy[j]):
            continue
        now = round(switch.value)
        with holding(ComponentMap([(switch, 1 - now)])):
            lower, upper = sorted((limit - evaluate(form.constant)) / coefficient for limit in (row.lower, row.upper))
        forced = nearest_allowed(follower.variables[j], min(max(policy[j], lower), upper))
        if forced != policy[j]:
            policy[j] += (forced - policy[j]) * (1 - switch if now else switch)


def _follow_basis(follower: FollowerProblem, forms: dict[Row, Form], policy: list[Any]) -> None:
    """Let the continuous variables keep the reply's active rows active, which is affine in the other variables.

    There are finitely many such bases, so finitely many of these cuts suffice.
    """
    moving = {j: k for k, j in enumerate(j for j, v in enumerate(follower.variables) if not v.is_integer())}
    still = [0.0 if j in moving else value for j, value in enumerate(policy)]
    normals, levels, span = [], [], np.zeros((0, len(moving)))

    def include(normal: Any, level: Any) -> None:
        nonlocal span
        rest = normal - span.T @ (span @ normal)
        if np.linalg.norm(rest) > 1e-8 * np.linalg.norm(normal):
            span = np.vstack([span, rest / np.linalg.norm(rest)])
            normals.append(normal)
            levels.append(level)

    for row, form in sorted(forms.items(), key=lambda item: not item[0].is_equality):
        entries = {moving[j]: coefficient for j, coefficient in form.linear.items() if j in moving}
        value = evaluate(follower.view.at(form, policy))
        limit = min(row.lower, row.upper, key=lambda limit: abs(limit - value))
        if entries and all(map(is_number, entries.values())) and abs(limit - value) <= _ACTIVE * row.scale:
            normal = np.zeros(len(moving))
            normal[list(entries)] = list(entries.values())
            include(normal, limit - follower.view.at(form, still))
    for j, k in moving.items():
        include(np.eye(1, len(moving), k)[0], policy[j])
    if moving:
        for j, weights in zip(moving, np.linalg.inv(normals), strict=True):
            floor = 1e-13 * abs(weights).max()
            policy[j] = sum(float(w) * level for w, level in zip(weights, levels, strict=True) if abs(w) > floor)
