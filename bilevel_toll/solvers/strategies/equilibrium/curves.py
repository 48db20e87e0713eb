"""Each of two leaders' best replies along the other's only decision, which a report draws."""

import math

import numpy as np
import pandas as pd
from pyomo.common.collections import ComponentMap

from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.subgames.best_replies import Contender

_POINTS = 9
_SHARE = 0.15  # of the time limit


def best_reply_curves(contenders: list[Contender], answer: ComponentMap, run: Run) -> pd.DataFrame | None:
    """They span up to twice the answer. None unless each leader has one continuous decision, and there is time."""
    if len(contenders) != 2 or not all(len(c.decisions) == 1 and c.decisions[0].is_continuous() for c in contenders):
        return None
    run, rows = run.part(seconds=_SHARE * (run.options.time_limit or math.inf)), []
    for contender, rival in (contenders, contenders[::-1]):
        (own,), (other,), ((lower, upper),) = contender.decisions, rival.decisions, rival.ranges
        centre = answer[other]
        reach = abs(centre) or rival.sizes[0]
        rows.append((contender.name, own.name, answer[own], other.name, centre, True))
        for value in np.linspace(max(lower, centre - reach), min(upper, centre + reach), _POINTS).tolist():
            reply = contender.best_reply(ComponentMap([*answer.items(), (other, value)]), run, is_thorough=False)
            if run.stopped or reply.result.stop_reason == "time_limit":
                return None
            if reply.result.verified:
                rows.append((contender.name, own.name, reply.values[own], other.name, value, False))
    return pd.DataFrame(rows, columns=["leader", "variable", "reply", "rival_variable", "rival_value", "is_answer"])
