"""What a follower block may offer to the strategies, and the types that it hands them."""

from bilevel_toll.core.abilities.boundable import Boundable, Sample, ValueFunction
from bilevel_toll.core.abilities.differentiable import Differentiable, Response
from bilevel_toll.core.abilities.priceable import Column, Group, Priceable, Priced, Pricing
from bilevel_toll.core.abilities.separable import Separable, Separator

__all__ = [
    "Boundable",
    "Column",
    "Differentiable",
    "Group",
    "Priceable",
    "Priced",
    "Pricing",
    "Response",
    "Sample",
    "Separable",
    "Separator",
    "ValueFunction",
]
