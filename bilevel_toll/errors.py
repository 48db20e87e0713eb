"""The faults a user can cause. An infeasible problem is a status, not one of these."""

from collections.abc import Iterable
from difflib import get_close_matches


class ModelError(ValueError):
    """A model holds something that cannot be solved rightly. The message names the component."""


class ReplyLimitError(ModelError):
    """A reply was too hard to find. The search ends with its best answer, and with `reason` as its stop reason."""

    reason = "reply_limit"


class DataError(ValueError):
    """A file, table or setting is wrong. The message names where, and why."""


class SolverError(RuntimeError):
    """A solver failed, through no fault in the model. The message names the solver."""


class MachineError(DataError):
    """The machine failed, through no fault of the input: a full disk, or a lost scheduler."""


class OutOfTime(Exception):
    """A step that has nothing to return was cut short, because the run has stopped. `solve` never lets it out."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else the choices."""
    choices = list(known)
    if nearest := get_close_matches(word, choices, n=1):
        return f"did you mean '{nearest[0]}'?"
    return f"choose from {listing(choices, most=15)}" if choices else "none is accepted here"


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items joined for a message, with a count in place of a long tail."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
