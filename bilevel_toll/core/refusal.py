"""Why a strategy does not run on a problem."""

from dataclasses import dataclass
from typing import Any, Literal

from bilevel_toll.errors import ModelError


@dataclass(frozen=True)
class Refusal:
    """A `cause` in words, and the `component` at fault if there is one.

    | `kind` | The strategy |
    |---|---|
    | `unrelated` | Is for another kind of problem. The user is not troubled with it |
    | `unfit` | Is for this kind of problem, but cannot solve this one |
    | `passed over` | Can solve it, and does on request, but `auto` expects more of others |
    """

    cause: str
    component: Any = None
    kind: Literal["unrelated", "unfit", "passed over"] = "unfit"

    def __str__(self) -> str:
        return self.cause


def unrelated(cause: str) -> Refusal:
    return Refusal(cause, kind="unrelated")


def unfit(component: Any, fault: str) -> Refusal:
    """The cause is the component's name, and then its `fault`."""
    return Refusal(f"'{component.name}' {fault}", component)


def passed_over(cause: str) -> Refusal:
    return Refusal(cause, kind="passed over")


class Declined(ModelError):
    """A refusal that is met on the way, such as a bound that could not be proved."""

    def __init__(self, refusal: Refusal) -> None:
        super().__init__(refusal.cause)
        self.refusal = refusal

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return ModelError, (str(self),)  # a component cannot leave its process
