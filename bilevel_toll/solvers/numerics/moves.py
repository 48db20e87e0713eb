"""Local search by moves: variable neighbourhood descent (Mladenović and Hansen, 1997)."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

State = TypeVar("State")


@dataclass(frozen=True)
class Moves(Generic[State]):
    """`around(state)` evaluates a state's neighbours one by one, the most promising first.

    Once one of them is better, the scan ends as soon as `is_enough(count)` says so of the number seen. By default
    that is at once.
    """

    around: Callable[[State], Iterable[State]]
    is_enough: Callable[[int], bool] = lambda _: True


def improvements(
    start: State, kinds: Sequence[Moves[State]], beats: Callable[[State, State], bool], stop: Callable[[], bool]
) -> Iterator[State]:
    """Each better state in turn. A kind of move is tried only where those before it have failed."""
    here, kind = start, 0
    while kind < len(kinds) and not stop():
        best = here
        for count, neighbour in enumerate(kinds[kind].around(here), 1):
            best = neighbour if beats(neighbour, best) else best
            if stop() or (best is not here and kinds[kind].is_enough(count)):
                break
        if best is here:
            kind += 1
        else:
            here, kind = best, 0
            yield here
