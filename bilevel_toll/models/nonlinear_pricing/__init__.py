"""Nonlinear pricing of the distance driven in an area (Lawphongpanich and Yin, 2012).

A trip that drives a distance ℓ > 0 in the area pays the largest, or the smallest, of the pieces access + rate · ℓ.
That toll is no sum over links, but it is a constant for each path, so the equilibrium minimises the convex function

    Σ ∫ link cost + Σ toll[path] · flow[path] − Σ benefit of the trips.

The gain of a tariff is the social surplus at its equilibrium, less that with no tolls. `Params.pieces` evaluates one
tariff, and `Params.scheme` searches a family of them for the largest gain.
"""

from bilevel_toll.models.nonlinear_pricing import study
from bilevel_toll.models.nonlinear_pricing.model import build, build_link_based, own_model, prepare
from bilevel_toll.models.nonlinear_pricing.problem import Params, Problem
from bilevel_toll.models.nonlinear_pricing.tables import report
from bilevel_toll.models.template import Template

TEMPLATE = Template(
    "nonlinear-pricing", study.Files, study.Params, study.load, build, report, prepare, own_model=own_model
)
solve, explain = TEMPLATE.solve, TEMPLATE.explain

__all__ = ["Params", "Problem", "build", "build_link_based", "explain", "solve"]
