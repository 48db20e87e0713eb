"""The catalogue's rows for the built-in strategies."""

from bilevel_toll.solvers.catalogue import Entry, Role
from bilevel_toll.solvers.strategies.alternating.strategy import Alternating
from bilevel_toll.solvers.strategies.bounding.strategy import BranchAndBound
from bilevel_toll.solvers.strategies.columns.methods import ColumnGeneration, Direct, Sequential
from bilevel_toll.solvers.strategies.cutting.cutting_plane import CuttingPlane, NamedMaster, ValueFunction
from bilevel_toll.solvers.strategies.cutting.steps.strategy import ImprovingSteps
from bilevel_toll.solvers.strategies.cutting.tree.strategy import BranchAndCut
from bilevel_toll.solvers.strategies.decomposition.strategy import Decomposition
from bilevel_toll.solvers.strategies.descent.ascent import AscentA1, AscentA2
from bilevel_toll.solvers.strategies.descent.coordinate import Coordinate
from bilevel_toll.solvers.strategies.descent.sensitivity import Sensitivity
from bilevel_toll.solvers.strategies.direct.evaluation import LinkBased, MilpPaths
from bilevel_toll.solvers.strategies.direct.path_generation import PathGeneration
from bilevel_toll.solvers.strategies.direct.proposals import SupportedProposals
from bilevel_toll.solvers.strategies.direct.toll_set import OverTollSet
from bilevel_toll.solvers.strategies.discrete.strategy import Neighbourhood
from bilevel_toll.solvers.strategies.enumeration.strategy import Enumeration
from bilevel_toll.solvers.strategies.equilibrium.strategy import BestRepliesInTurn
from bilevel_toll.solvers.strategies.kkt.big_m import Balas, BigM
from bilevel_toll.solvers.strategies.kkt.dualisation import Dualisation
from bilevel_toll.solvers.strategies.kkt.scholtes import Scholtes
from bilevel_toll.solvers.strategies.kkt.sos1 import Sos1
from bilevel_toll.solvers.strategies.kkt.strong_duality import StrongDuality
from bilevel_toll.solvers.strategies.nonconvex.discretisation import Discretisation
from bilevel_toll.solvers.strategies.path_pricing.strategy import NetworkPricing
from bilevel_toll.solvers.strategies.relaxation.strategy import Relaxation
from bilevel_toll.solvers.strategies.sampling.evolution import Evolution
from bilevel_toll.solvers.strategies.sequential_lp.methods import Global, Multistart
from bilevel_toll.solvers.strategies.switching.baselines import Approximation, Incremental
from bilevel_toll.solvers.strategies.switching.search import SwitchingSearch

_BASELINE = "it is a baseline from the literature, which runs on request"
_CROSS_CHECK = "it is a slow cross-check, and runs on request"
_PROPOSALS = Entry(SupportedProposals(), Role.COMPLETE)
_SENSITIVITY = Entry(Sensitivity(), Role.LOCAL)

ENTRIES = (
    Entry(BestRepliesInTurn(), Role.COMPLETE),
    Entry(OverTollSet(), Role.COMPLETE),
    Entry(PathGeneration(), Role.COMPLETE),
    Entry(MilpPaths(), Role.COMPLETE, on_request=_CROSS_CHECK),
    Entry(LinkBased(), Role.COMPLETE, on_request=_CROSS_CHECK),
    Entry(ColumnGeneration(), Role.COMPLETE),
    Entry(
        Direct("direct", "solves the block's whole formulation, with any kind of row; for small problems"),
        Role.COMPLETE,
    ),
    Entry(
        Direct(
            "arc-flow",
            "solves the block's whole formulation, which for paths has a variable for each commodity and arc",
        ),
        Role.COMPLETE,
        on_request="it is another name for direct",
    ),
    Entry(Sequential(), Role.COMPLETE, on_request="column-generation finds better answers and bounds"),
    Entry(Global(), Role.COMPLETE),
    Entry(Multistart(), Role.COMPLETE),
    Entry(NetworkPricing(), Role.COMPLETE),
    Entry(Decomposition(), Role.COMPLETE),
    Entry(
        NamedMaster("ranked", "a master over each follower's least harmful replies, listed as they are needed"),
        Role.COMPLETE,
    ),
    Entry(
        NamedMaster("big-m", "a disjunction for each reply that has been met, with proved big-M values"),
        Role.COMPLETE,
    ),
    Entry(
        NamedMaster("balas", "a disjunction for each reply that has been met, as its convex hull"),
        Role.COMPLETE,
        on_request="it runs on request, since its master is larger than that of cutting-plane-big-m",
    ),
    Entry(Enumeration(), Role.EXHAUSTIVE),
    Entry(Dualisation(), Role.PROOF),
    Entry(ImprovingSteps(), Role.COMPLETE),
    Entry(Relaxation(), Role.COMPLETE),
    Entry(BranchAndCut(), Role.COMPLETE),
    Entry(Discretisation(), Role.COMPLETE),
    Entry(BranchAndBound(), Role.PROOF),
    Entry(StrongDuality(), Role.PROOF),
    Entry(ValueFunction(), Role.PROOF),
    Entry(CuttingPlane(), Role.PROOF),
    Entry(BigM(), Role.PROOF, starts_slowly=True),
    Entry(Sos1(), Role.PROOF, opener=_PROPOSALS),
    Entry(Balas(), Role.PROOF, on_request="for these disjunctions its relaxation equals big-m's, with more variables"),
    Entry(SwitchingSearch(), Role.LOCAL, stand_in=_SENSITIVITY),
    Entry(Neighbourhood(), Role.LOCAL),
    Entry(Alternating(), Role.LOCAL),
    _SENSITIVITY,
    Entry(Scholtes(), Role.LOCAL, opener=_PROPOSALS),
    Entry(Evolution(), Role.LOCAL, on_request="it is slow, and runs only if no other strategy suits the problem"),
    Entry(Approximation(), Role.LOCAL, on_request=_BASELINE),
    Entry(Incremental(), Role.LOCAL, on_request=_BASELINE),
    Entry(AscentA1(), Role.LOCAL, on_request=_BASELINE),
    Entry(AscentA2(), Role.LOCAL, on_request=_BASELINE),
    Entry(Coordinate(), Role.LOCAL, on_request="it stalls on ridges, and runs on request"),
)
