"""The strategy that submits the candidates of the leaders' best replies."""

from pyomo.common.collections import ComponentMap

from bilevel_toll.core.algebra.expressions import holding
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Refusal, unrelated
from bilevel_toll.solvers.strategies.equilibrium.curves import best_reply_curves
from bilevel_toll.solvers.strategy import Attempt, Strategy
from bilevel_toll.solvers.subgames.competition import Competition


class BestRepliesInTurn(Strategy):
    name = "best-replies"
    summary = "each leader's own bilevel problem in turn, with damping and restarts, until none gains"

    def decline(self, problem: Problem) -> Refusal | None:
        if not problem.has_competition:
            return unrelated("no leaders compete")
        return unrelated("a regulator decides before the leaders") if problem.leader_variables else None

    def is_final(self, problem: Problem) -> bool:
        return True

    def solve(self, problem: Problem, attempt: Attempt) -> None:
        """Nothing is chosen but the equilibrium, so one whose every reply is proved leaves no gap."""
        (game,) = problem.blocks
        assert isinstance(game, Competition)
        rounds = game.best_replies(attempt)
        for values in rounds.candidates():
            checked = attempt.submit(ComponentMap(zip(game.outputs(), game.listed(values), strict=True)))
            if checked.certificate.passed:
                with holding(checked.values):
                    is_proved = all(standing.proved for standing in game.standings())
                attempt.tighten(checked.objective if is_proved else None)
                return attempt.end_round(self.name)
        game.failure = rounds.account()
        return None

    def close(self, problem: Problem, attempt: Attempt) -> None:
        if attempt.incumbent is not None and self.decline(problem) is None:
            (game,) = problem.blocks
            assert isinstance(game, Competition)
            if (curves := best_reply_curves(game.contenders, attempt.incumbent.values, attempt.run)) is not None:
                attempt.tables["best_replies"] = curves
