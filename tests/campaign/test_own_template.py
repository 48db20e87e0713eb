"""A template from another package, found through its entry point."""

import pytest

import bilevel_toll as bt

PACKAGE = """
import pyomo.environ as pyo
import bilevel_toll as bt
from bilevel_toll.schema import Schema

class Files(Schema):
    network: str
    demand: str
    limits: str

class Params(Schema):
    times: float = 1

def load(study, params):
    network = study.read_network()
    trips = study.read_demand(network).trips.sum()
    return params.times * trips * study.read_table("limits", ["most"]).numbers("most").min()

def build(limit):
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=(0, float(limit))), bt.Follower()
    m.f.y = pyo.Var(bounds=(0, 1000))
    m.f.goal, m.f.row = pyo.Objective(expr=-m.f.y), pyo.Constraint(expr=m.f.y <= m.x)
    m.goal = pyo.Objective(expr=-m.f.y)
    return m

TEMPLATE = bt.Template("quota", Files, Params, load, build)
"""
FILES = {
    "quota.py": PACKAGE,
    "quota-1.dist-info/METADATA": "Metadata-Version: 2.1\nName: quota\nVersion: 1\n",
    "quota-1.dist-info/entry_points.txt": "[bilevel_toll.templates]\nquota = quota:TEMPLATE\n",
    "links.csv": "from,to,free_flow_time,slope,power\na,b,1,1,1\n",
    "trips.csv": "origin,destination,demand\na,b,3\n",
    "limits.csv": "cap\n5\n2\n",
    "study.toml": 'model = "quota"\ncolumns.limits.most = "cap"\n'
    'data = { network = "links.csv", demand = "trips.csv", limits = "limits.csv" }\n',
}


def test_it_serves_in_a_study_and_in_a_campaign(tmp_path, monkeypatch):
    for name, content in FILES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.syspath_prepend(tmp_path)
    result = bt.run_study(tmp_path / "study.toml")
    assert (result.model, result.objective) == ("quota", pytest.approx(-6))
    runs = bt.run_campaign(tmp_path / "study.toml", tmp_path / "out", grid={"params.times": [2, 3]}, workers=1)
    assert runs["objective"].tolist() == pytest.approx([-12, -18])


LEVELS = """
def build(limit):
    m = pyo.ConcreteModel()
    m.owner = bt.Leader([0, 1]) if limit > 12 else bt.Follower([0, 1])
    for owner in m.owner.values():
        owner.x, owner.f = pyo.Var(domain=pyo.Integers, bounds=(0, int(limit))), bt.Follower()
        owner.f.y = pyo.Var(bounds=(0, 1000))
        owner.f.goal, owner.f.row = pyo.Objective(expr=-owner.f.y), pyo.Constraint(expr=owner.f.y <= owner.x)
        owner.goal = pyo.Objective(expr=-owner.f.y)
    m.goal = pyo.Objective(expr=sum(owner.f.y for owner in m.owner.values()))
    return m

TEMPLATE = bt.Template("levels", Files, Params, load, build)
"""


def test_three_levels_and_rival_leaders_serve_in_a_campaign(tmp_path, monkeypatch):
    for name, content in (FILES | {"quota.py": PACKAGE + LEVELS}).items():
        path = tmp_path / name.replace("quota", "levels")
        path.parent.mkdir(exist_ok=True)
        path.write_text(content.replace("quota", "levels"))
    monkeypatch.syspath_prepend(tmp_path)
    runs = bt.run_campaign(tmp_path / "study.toml", tmp_path / "out", grid={"params.times": [2, 3]}, workers=1)
    assert runs["objective"].tolist() == pytest.approx([24, 36]) and runs["verified"].all()
