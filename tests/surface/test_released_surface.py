"""Every name of a released version still works. Never edit a `release-*.json`: add one for each release."""

import inspect
import json
from importlib import import_module
from pathlib import Path

import pytest

import bilevel_toll as bt
from bilevel_toll.models import template_named
from bilevel_toll.solvers.catalogue import catalogue

RELEASES = [json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("release-*.json"))]


def each(part):
    return [pytest.param(*item, id=item[0]) for release in RELEASES for item in release[part].items()]


def package(model):
    return import_module(f"bilevel_toll.models.{model.replace('-', '_')}")


def assert_takes(function, released):
    """Released arguments keep their names, and their order wherever they can be passed by position."""
    if released:
        own_new = inspect.isclass(function) and issubclass(function, bt.Follower | bt.TrafficEquilibrium)
        found = list(inspect.signature(function.__init__ if own_new else function).parameters.values())[own_new:]
        assert set(released) <= {parameter.name for parameter in found}
        positional = [parameter.name for parameter in found if parameter.kind is parameter.POSITIONAL_OR_KEYWORD]
        kept = [name for name in released if name in positional]
        assert positional[: len(kept)] == kept


@pytest.mark.parametrize(("name", "arguments"), each("arguments"))
def test_top_level_names(name, arguments):
    assert_takes(getattr(bt, name), arguments)


@pytest.mark.parametrize(("model", "released"), each("templates"))
def test_template_names_and_study_keys(model, released):
    for name, arguments in released["arguments"].items():
        assert_takes(getattr(package(model), name), arguments)
    assert set(released["Params"]) <= set(package(model).Params.model_fields)
    assert set(released["params"]) <= set(template_named(model).Params.model_fields)
    assert set(released["data"]) <= set(template_named(model).Files.model_fields)


@pytest.mark.parametrize(("name", "released"), each("studies"))
def test_components_and_strategy_names_of_built_models(name, released):
    study = bt.read_study(name)
    model, plan = package(study.model).build(study.load()), study.explain()
    assert [component for component in released["components"] if not hasattr(model, component)] == []
    assert set(released["strategies"]) <= {plan.strategy, *plan.fallbacks, *plan.refused}


def test_general_strategy_names():
    assert {name for release in RELEASES for name in release["strategies"]} <= set(catalogue())
