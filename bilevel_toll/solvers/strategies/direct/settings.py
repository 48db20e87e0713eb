"""The tuning of `toll-set`. Each share is of the time that is left."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TollSetSettings:
    """None of these bears on whether a bound is valid."""

    margins: tuple[float, ...] = (0.0, 1e-5, 1e-3)  # on unused paths, tried in turn: more breaks ties, at higher tolls

    # Few booths
    thinning_share: float = 0.7  # for the search. The rest goes to the proof
    thinning_starts: int = 6  # more finds fewer booths, later
    reweightings: int = 6  # the most linear programs in one start, before tolls are dropped singly
    proof_seconds: float = 20.0  # for the proof, which may never end, without a time limit

    # A try where no row holds the flows. Its time is lost if no tolls bring about the optimum
    brief_share: float = 0.2
    brief_seconds: float = 10.0
    tollable: float = 0.7  # the least share of the links that need a toll of their own for it to have a chance

    # The optimum within limits on flows
    dual_solves: int = 200  # more tightens its bound
    clearance: float = 2e-7  # of a row's size: aiming further inside holds the row sooner, and loses more
    row_worth: float = 0.01  # of the cost: the first guess at what moving a row by its own size is worth


SETTINGS = TollSetSettings()
