import h5py
import networkx as nx
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from bilevel_toll import DataError, DataWarning, read_demand, read_network
from bilevel_toll.io.omx import write_omx
from bilevel_toll.readers.demand import read_demand_with
from bilevel_toll.readers.links import link_positions, read_coordinates
from bilevel_toll.readers.tables import read_table

pytestmark = pytest.mark.filterwarnings("ignore::bilevel_toll.DataWarning")

BPR = "from,to,free_flow_time,capacity,b,power"
TNTP = """<NUMBER OF NODES> 99
<FIRST THRU NODE>\t2\tand a remark
<NUMBER OF LINKS> 4
<END OF METADATA> ~ what follows: links
~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\tspeed\tcritical_speed\tlanes\t;
\t1\t2147483000\t1.5e+003\t3\t2\t0.5\t1.5\t0\t42\t2\t;
\t1\t2147483000\t0\t3\t0\t0\t0\t0\t42\t2;
\t2147483000\t2\t100\t0\tinf\t0.15\t4\t0\t42\t2
\t2\t1\t0\t0\t\t0.15\t4\t0\t42\t2\t;
"""
TRIPS = """<TOTAL OD FLOW> 1.6e+001
<END OF METADATA>
~ Date: 1999
Origin 1
Origin 2
  1 : 4.5;  2 :  1.0;  3:0;
  4 : 10.5
"""


def pairs(demand):
    return dict(zip(zip(demand.origins, demand.destinations, strict=True), demand.trips.tolist(), strict=True))


def test_bpr_and_polynomial_links_may_share_a_file(write):
    network = read_network(write(f"link,{BPR},slope,length\n7,a,b,2,10,0.5,2,,3\n9,a,b,1,,,3,2,4\n"), distance_factor=2)
    assert network.links == (7, 9)
    assert network.time(np.array([20.0, 2.0])).tolist() == [2 * (1 + 0.5 * 4), 1 + 2 * 8]
    assert network.fixed_cost.tolist() == [6, 8]


@pytest.mark.parametrize(("marks", "tollable"), [(("x", ""), [True, False]), (("no", ""), [False, True])])
def test_a_blank_is_the_opposite_of_the_only_mark(write, marks, tollable):
    rows = "".join(f"a,b,1,1,1,1,{mark}\n" for mark in marks)
    assert read_network(write(f"{BPR},tollable\n{rows}")).tollable.tolist() == tollable


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (f"{BPR}\n", {}, "has no links"),
        (f"{BPR}\na,b,-1,1,1,1\n", {}, "line 2: 'free_flow_time' is '-1', but it must not be negative"),
        (f"{BPR}\na,b,1,0,1,1\n", {}, "line 2: the capacity must be positive"),
        (f"{BPR},slope\na,b,1,1,1,1,1\n", {}, "either b and a capacity, or a slope"),
        (f"link,{BPR}\n1,a,b,1,1,1,1\n1.0,b,c,1,1,1,1\n", {}, "line 3: the link id '1' is also on line 2"),
        ("from,to,free_flow_time,capacity\na,b,1,1\n", {}, "'capacity', 'b' and 'power', or else"),
        (f"{BPR}\na,b,1,1,1,1\n", {"distance_factor": 1}, "needs the column 'length'"),
        (f"{BPR}\na,b,1,1,1,1\n", {"first_thru_node": 3}, "not numbered"),
        (f"{BPR}\na,b,1,1,1,1\n", {"nodes": {"c": (0, 0)}}, "has none of them"),
        (TNTP.rsplit("\t2\t1\t", 1)[0], {}, "has 3 links, but <NUMBER OF LINKS> is 4"),
        (TNTP[:-20], {}, "line 9: it has 3 fields, but the header has 10"),
    ],
)
def test_a_faulty_network_is_refused(write, content, options, message):
    with pytest.raises(DataError, match=message):
        read_network(write(content), **options)


def test_tntp_traits(write):
    with pytest.warns(DataWarning, match=r"taken as shut \(line 9\)"):
        network = read_network(write(TNTP, "net.txt"))
    assert network.graph.ends[:2] == [("1", "2147483000")] * 2
    assert network.graph.closed == {"1"}
    assert network.time(np.array([6000, -1e-17, 0, 0])).tolist() == [2 * (1 + 0.5 * 8), 0, np.inf, np.inf]
    assert not network.posted_toll.any()


@pytest.mark.parametrize(
    "header", ["", "~ Init node Term node Capacity Length Free Flow Time B Power Speed limit Toll Type ;"]
)
def test_tntp_without_tags_or_tabs(write, header):
    network = read_network(write(f"{header}\n1 2 10 3 4 1 1 0 5 1 ;\n", "net.tntp"), toll_factor=2, first_thru_node=2)
    assert (network.time(np.array([10.0]))[0], network.fixed_cost[0], network.graph.closed) == (8, 10, {"1"})


def test_a_tntp_header_may_leave_out_only_its_last_columns(write):
    header = "~ init_node term_node capacity length free_flow_time b power speed {} ;\n1 2 10 3 4 1 1 0 5 1 ;"
    assert read_network(write(header.format("toll"), "net.tntp")).posted_toll.tolist() == [5]
    with pytest.raises(DataError, match="it has 10 fields, but the header has 9"):
        read_network(write(header.format("link_type"), "net.tntp"))


def test_tntp_trips(write):
    with pytest.warns(DataWarning, match="1 trips that start and end in the same zone"):
        assert pairs(read_demand(write(TRIPS))) == {("2", "1"): 4.5, ("2", "4"): 10.5}
    with pytest.raises(DataError, match=r"add up to 5\.5, but <TOTAL OD FLOW> is 16"):
        read_demand(write(TRIPS.replace("4 : 10.5", "")))
    with pytest.raises(DataError, match="line 7: expected"):
        read_demand(write(TRIPS.replace("10.5", "")))


def test_link_lists(write):
    graph = read_network(write(f"{BPR}\na,b,1,1,1,1\na,b,2,1,1,1\nb,c,1,1,1,1\n")).graph

    def positions(content):
        return link_positions(read_table(write(content), ("link", "from", "to")), graph)

    assert positions("from,to\na,b\nb,c\n") == [[0, 1], [2]]
    assert positions("link\n3.0\n2\n") == [[2], [1]]
    for content, message in {
        "link\n4\n": "line 2: the network has no link with the id '4'",
        "from,to\nb,a\n": "no link from 'b' to 'a'",
        "link,from,to\n1,b,c\n": "link 1 runs from 'a' to 'b'",
    }.items():
        with pytest.raises(DataError, match=message):
            positions(content)


def test_networkx_graphs():
    graph = nx.MultiGraph()
    graph.add_node(1, pos=(3, 4))
    graph.add_edge(1, 2, t=5, slope=1, power=1)
    graph.add_edge(1, 2, t=6, slope=1, power=1)
    network = read_network(graph, columns={"free_flow_time": "t"})
    assert network.graph.ends == [("1", "2"), ("1", "2"), ("2", "1"), ("2", "1")]
    assert network.free_flow_time.tolist() == [5, 6, 5, 6]
    assert network.graph.coordinates == {"1": (3, 4)}
    assert len(read_network(nx.DiGraph([(1, 2, {"time": 1, "slope": 0, "power": 1})])).links) == 1


@pytest.mark.parametrize(
    "content",
    [
        "Origin,Dest,Trips\n1,2,5\n1,3,0\n2,1,7.5\n",
        ",1,2\n1,0,5\n2,7.5,0\n",
        "Trips in 2024\n\nfrom/to;2;1.0\n1;5;\n2;;7,5\n",
        "\t1\t2\n1\t0,0\t5,0\n2\t7,5\t0,0\n",
        "zone,1,2,Total\n1,0,5,5\n2,7.5,0,7.5\nTotal,7.5,5,12.5\n",
        pd.DataFrame([[0, 5], [7.5, 0]], index=[1, 2], columns=[1, 2]),
    ],
)
def test_demand_as_pairs_or_as_a_matrix(write, content):
    source = write(content) if isinstance(content, str) else content
    assert pairs(read_demand(source)) == {("1", "2"): 5, ("2", "1"): 7.5}


def test_a_square_of_numbers_is_never_taken_for_labels_in_silence(write):
    network = read_network(write(f"{BPR}\n1,2,1,1,1,1\n2,3,1,1,1,1\n", "links.csv"))
    symmetric = write("0,2,3\n2,0,5\n3,5,0\n")
    with pytest.raises(DataError, match="seems to have no labels"):
        read_demand(symmetric, network=network)
    assert read_demand(symmetric, network=network, columns={"labels": "none"}).trips.tolist() == [2, 3, 2, 5, 3, 5]
    assert pairs(read_demand(symmetric, network=network, columns={"labels": "first"})) == {("2", "3"): 5, ("3", "2"): 5}
    with pytest.warns(DataWarning, match="taken to be the zones' labels"):
        assert pairs(read_demand(write("0,0,1\n0,0,1\n1,4,0\n"))) == {("0", "1"): 1, ("1", "0"): 4}


def test_letter_case(write):
    with pytest.warns(DataWarning, match="'Ede' and 'EDE'"):
        network = read_network(write(f"{BPR}\nGouda,Ede,1,1,1,1\nEDE,Tiel,1,1,1,1\n", "links.csv"))
    with pytest.warns(DataWarning, match="'GOUDA' is taken as 'Gouda'"):
        assert pairs(read_demand(write("o,d,trips\nGOUDA,Ede,1\n"), network=network)) == {("Gouda", "Ede"): 1}
    for rows, message in {"GOUDA,Ede,1\nGouda,Ede,2": "also on line 2", "Gouda,ede,1": "the node 'ede'"}.items():
        with pytest.raises(DataError, match=message):
            read_demand(write(f"o,d,trips\n{rows}\n"), network=network)


def test_a_matrix_whose_nodes_are_named_like_columns(write):
    assert pairs(read_demand(write("origin,d,o\nd,0,1\no,2,0\n"))) == {("d", "o"): 1, ("o", "d"): 2}


def test_extra_columns_follow_the_pairs_that_are_kept(write):
    _, (kappa, band) = read_demand_with(("kappa", "band"), write("o,d,trips,kappa\n1,2,0,7\n1,3,5,8\n"))
    assert kappa.tolist() == [8]
    assert np.isnan(band).all()


def test_elastic_demand_follows_its_curve(write):
    def trips(header, row, cost):
        demand = read_demand(write(f"origin,destination,{header}\na,b,{row}\n"), dispersion=0.1)
        return demand.trips_at(np.array([cost]))[0]

    assert trips("intercept,slope", "20,2", 4.0) == 8
    assert trips("total,transit_cost", "30,7", 7.0) == 15
    assert trips("car,total,base_cost", "10,45,3", 3.0) == pytest.approx(10)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("origin,destination,demand\n1,2,1\n1.0, 2,3\n", "line 3: the pair from '1' to '2' is also on line 2"),
        ("origin,destination,demand\n1,9,0\n1,8,3\n", "line 3: no link starts or ends at the node '8'"),
        ("origin,destination,demand\n1,2,0\n", "has no trips"),
        ("origin,destination,demand,intercept,slope\n1,2,1,1,1\n", "two kinds of demand"),
        ("origin,destination,intercept,slope\n1,2,1,0\n", "slope must be positive"),
        ("origin,destination,total,transit_cost\n1,2,1,1\n", "dispersion"),
        (",1,4\n1,0,1\n2,1,0\n", "the matrix is not square"),
        ("1,2,3\n2,1,3\n", "needs to be a square matrix, or to have origin"),
    ],
)
def test_faulty_demand_is_refused(write, content, message):
    network = read_network(write(f"{BPR}\n1,2,1,1,1,1\n2,3,1,1,1,1\n", "links.csv"))
    with pytest.raises(DataError, match=message):
        read_demand(write(content), network=network)


@pytest.fixture
def gmns(write, tmp_path):
    write("node_id,zone_id,x_coord,y_coord\n10,2,0,0\n20,,1,0\n30,1,2,0\n", "node.csv")
    write(
        "link_id,from_node_id,to_node_id,directed,length,free_speed,lanes,capacity,VDF_fftt1,VDF_cap1,allowed_uses\n"
        "1,10,20,false,2000,60,3,500,,,\n2,20,30,,1,1,2,1,7,900,auto\n3,30,10,true,1,,,,,,walk;bike\n",
        "link.csv",
    )
    write("long_length,speed\nm,kph\n", "config.csv")
    write("o_zone_id,d_zone_id,volume\n2,1,5\n", "demand.csv")
    return tmp_path


def test_a_gmns_folder(gmns):
    network = read_network(gmns)
    assert network.links == ("1", "2", "3", "1r")
    assert network.graph.ends[3] == ("20", "10")
    assert network.time(np.array([1500.0, 900, 0, 0])) == pytest.approx([2 * 1.15, 7 * 1.15, np.inf, 2])
    assert network.graph.coordinates["30"] == (2, 0)
    for demand in (read_demand(gmns, network=network), read_demand(gmns / "demand.csv")):
        assert pairs(demand) == {("10", "30"): 5}
    with pytest.raises(DataError, match="give the folder"):
        read_network(gmns / "link.csv")


def test_a_gmns_zone_of_several_nodes_gets_a_closed_centroid(gmns, write):
    write("node_id,zone_id\n10,2\n20,2\n30,1\n", "node.csv")
    with pytest.warns(DataWarning, match="zone 2"):
        network = read_network(gmns)
    assert pairs(read_demand(gmns, network=network)) == {("zone 2", "30"): 5}
    assert network.graph.closed == {"zone 2"}
    assert network.graph.ends[4:] == [("zone 2", "10"), ("10", "zone 2"), ("zone 2", "20"), ("20", "zone 2")]
    assert not network.time(np.ones(8))[4:].any()
    assert not network.tollable[4:].any()


@pytest.mark.filterwarnings("ignore::bilevel_toll.DataWarning")
def test_gmns_zones_label_the_skims_and_hinder_no_proof(gmns, write, tmp_path):
    write("node_id,zone_id\n10,2\n20,\n30,1\n", "node.csv")
    network, m = read_network(gmns), pyo.ConcreteModel()
    m.drivers = bt.TrafficEquilibrium(network, read_demand(gmns, network=network))
    assert bt.solve(m).status == "optimal" and m.drivers.expansion_refusal() is None
    skims = bt.skims(m.drivers.solution)
    assert dict(zip(skims["origin"], skims["origin_zone"], strict=True)) == {"10": "2", "30": "1"}
    write_omx(skims, tmp_path / "skims.omx")
    with h5py.File(tmp_path / "skims.omx") as omx:
        assert omx["lookup/zone"][:].tolist() == [1, 2]
        assert omx["data/all_cost"][1, 0] == pytest.approx(m.drivers.pair_cost["10", "30"].value)


@pytest.mark.parametrize(
    ("name", "factors", "beckmann"),
    [
        ("SiouxFalls", (0, 0), 4_231_335.287107),
        ("Anaheim", (0, 0), 1_286_032.171096),
        ("Barcelona", (0, 0), 1_265_654.922032),
        ("Winnipeg", (0, 0), 827_911.494630),
        ("ChicagoSketch", (0.02, 0.04), 17_313_018.738748),
    ],
)
def test_published_flows_give_the_published_objective_and_meet_the_demand(shared, name, factors, beckmann):
    network = read_network(shared / f"tntp/{name}_net.tntp", toll_factor=factors[0], distance_factor=factors[1])
    demand = read_demand(shared / f"tntp/{name}_trips.tntp", network=network)
    flow = read_table(shared / f"tntp/{name}_flow.tntp", ("from", "to", "volume")).numbers("volume")
    assert network.integral(flow).sum() + network.fixed_cost @ flow == pytest.approx(beckmann, rel=1e-10)
    graph, (origins, destinations) = network.graph, demand.ends(network.graph)
    leaving = np.bincount(np.r_[graph.tail, destinations], np.r_[flow, demand.trips], len(graph.nodes))
    entering = np.bincount(np.r_[graph.head, origins], np.r_[flow, demand.trips], len(graph.nodes))
    assert leaving == pytest.approx(entering, abs=1e-4)


def test_sioux_falls_is_the_same_in_gmns_and_tntp(shared):
    ours, theirs = read_network(shared / "gmns-sioux-falls"), read_network(shared / "tntp/SiouxFalls_net.tntp")
    flow = np.full(76, 9000.0)
    assert ours.time(flow) == pytest.approx(theirs.time(flow))
    assert ours.graph.coordinates == read_coordinates(shared / "tntp/SiouxFalls_node.tntp")
    trips = read_demand(shared / "tntp/SiouxFalls_trips.tntp")
    assert pairs(read_demand(shared / "gmns-sioux-falls", network=ours)) == pairs(trips)
