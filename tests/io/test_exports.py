"""Small files of the forms that OSMnx, osm2gmns, AequilibraE, GDAL, tap-b and TAPLite write."""

import sqlite3
from contextlib import closing
from math import inf
from pathlib import PurePosixPath, PureWindowsPath

import h5py
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import bilevel_toll as bt
from bilevel_toll import DataError, DataWarning, read_demand, read_network
from bilevel_toll.readers.formats.databases import file_uri

pytestmark = pytest.mark.filterwarnings("ignore::bilevel_toll.DataWarning", "error::RuntimeWarning")

MILE = 1609.344
NORTH = "node_id,x_coord,y_coord\n1,5,52\n2,5,52.009"  # 1,000 m apart


@pytest.fixture
def gmns(write):
    def read(columns=None, **tables):
        for name, rows in tables.items():
            folder = write(rows, f"city/{name}.csv").parent
        return read_network(folder, columns=columns)

    return read


def street(**tags):
    return pd.DataFrame([{"u": 1, "v": 2, "highway": "primary", "length": 1000.0, "oneway": True} | tags])


def by_ends(network, values):
    return dict(zip(map("".join, network.graph.ends), values.tolist(), strict=True))


# ---- OSMnx


@pytest.mark.parametrize(
    "extra", [{}, {"capacity": 900}, {"capacity": 900, "b": 1, "power": 2}, {"slope": 1, "power": 1}]
)
@pytest.mark.parametrize(("kph", "given", "minutes"), [(30, 120, 2), (30, 2, 2), (5, 720, 12)])
def test_travel_times_become_minutes_once(extra, kph, given, minutes):
    edges = street(speed_kph=kph, travel_time=given, **extra)
    assert read_network(edges).free_flow_time == pytest.approx([minutes])
    assert read_network(edges, columns={"time_unit": "min"}).free_flow_time == pytest.approx([given])
    if extra:
        assert read_network(edges.drop(columns="highway")).free_flow_time == pytest.approx([minutes])


def test_defaults_fill_only_the_edges_that_lack_a_value():
    network = read_network(pd.concat([street(travel_time=120, capacity=900), street(maxspeed="20")]))
    assert (network.free_flow_time.tolist(), network.capacity.tolist()) == ([2, 3], [900, 1200])


@pytest.mark.parametrize(
    ("header", "rows", "links"),
    [
        ("u,v,osmid,length", ["1,2,7,100", "2,1,7,100"], 2),
        ("u,v,osmid,length", ["1,2,7,100", "2,1,8,100"], 4),
        ("u,v,osmid,length", ["1,2,7,100", "2,1,7,250"], 4),
        ("u,v,osmid,length", ['1,2,"[7, 8]",100', "1,2,9,50", '2,1,"[8, 7]",100.00001'], 4),
        ("u,v,key,from,to,osmid,length", ["1,2,0,1,2,7,100", "1,2,1,2,1,7,100"], 4),
    ],
)
def test_parallel_streets_each_run_both_ways(write, header, rows, links):
    path = write("\n".join([f"{header},highway,oneway", *(f"{row},service,False" for row in rows)]))
    ends = read_network(path).graph.ends
    assert ends.count(("1", "2")) == ends.count(("2", "1")) == links / 2


@pytest.mark.parametrize(
    "lanes",
    [
        {"lanes": 4, "lanes:forward": 3, "lanes:backward": 1},
        {"lanes": "4,0", "lanes:backward": "1.0"},
        {"lanes": 5, "lanes:forward": 3, "lanes:both_ways": 1},
    ],
)
@pytest.mark.parametrize("form", ["directed", "undirected", "one row"])
def test_each_direction_has_its_own_lanes_and_limit(lanes, form):
    tags = {"highway": "primary", "length": 1000, "oneway": False, "maxspeed": 60, "maxspeed:backward": 30} | lanes
    source = {
        "directed": nx.MultiDiGraph([(1, 2, tags | {"reversed": False}), (2, 1, tags | {"reversed": True})]),
        "undirected": nx.MultiGraph([(1, 2, tags | {"from": 2, "to": 1, "reversed": True})]),
        "one row": street(**tags),
    }[form]
    network = read_network(source)
    assert by_ends(network, network.capacity) == {"12": 3600, "21": 1200}
    assert by_ends(network, network.free_flow_time) == {"12": 1, "21": 2}


def test_lanes_of_unknown_direction_are_shared_with_a_warning():
    tags = {"highway": "primary", "length": 9, "oneway": False, "lanes": 4, "lanes:forward": 3}
    with pytest.warns(DataWarning, match="lanes:forward and lanes:backward are not read"):
        assert read_network(nx.MultiDiGraph([(1, 2, tags), (2, 1, tags)])).capacity.tolist() == [2400, 2400]


@pytest.mark.parametrize(
    ("limit", "kph"),
    [
        ("DE:zone30", 30),
        ("DE:zone:20", 20),
        ("GB:zone20", 20 * MILE / 1000),
        ("25mph", 25 * MILE / 1000),
        ("30;50", 40),
        ("['30', 'FR:urban']", 40),
        ("DE:rural", 100),
        ("signals", 60),
    ],
)
def test_speed_limits(limit, kph):
    assert read_network(street(maxspeed=limit)).free_flow_time == pytest.approx([60 / kph])


@pytest.mark.parametrize("limit", ["signals", "it:urban"])
def test_a_limit_without_a_figure_is_named(limit):
    with pytest.warns(DataWarning, match=limit):
        read_network(street(maxspeed=limit))


def test_a_type_of_road_that_is_not_known_is_named():
    with pytest.warns(DataWarning, match="count as unclassified: 'primry'"):
        assert read_network(pd.concat([street(), street(highway="primry")])).capacity.tolist() == [1200, 600]


# ---- osm2gmns, GMNS and AequilibraE


@pytest.mark.parametrize(("length", "kph"), [(1000, 30), (1, 30), (3281, 30 * MILE / 1000), (0.6214, 30 * MILE / 1000)])
def test_the_coordinates_show_the_unit_of_length(gmns, length, kph):
    header = "from_node_id,to_node_id,osm_way_id,facility_type,length,free_speed,lanes,capacity"
    network = gmns(link=f"{header}\n1,2,7,trunk,{length},30,1,900\n2,1,7,trunk,{length},,3,", node=NORTH)
    assert network.free_flow_time == pytest.approx([60 / kph, 60 / 80], rel=1e-3)
    assert network.capacity.tolist() == [900, 3 * 1800]


def test_blanks_in_another_table_are_refused_with_the_setting_that_fills_them(gmns):
    tables = {"link": "from_node_id,to_node_id,facility_type,length,lanes\n1,2,primary,500,2", "node": "node_id\n1\n2"}
    with pytest.raises(DataError, match='highway = "facility_type"'):
        gmns(**tables)
    with pytest.raises(DataError, match="set length_unit"):
        gmns({"highway": "facility_type"}, **tables)
    network = gmns({"highway": "facility_type", "length_unit": "m"}, **tables)
    assert (network.free_flow_time.tolist(), network.capacity.tolist()) == ([0.5], [2400])


def test_a_project_from_openstreetmap(tmp_path):
    with closing(sqlite3.connect(tmp_path / "project_database.sqlite")) as database, database:
        database.executescript("""
            create table links (link_id, id, a_node, b_node, direction, distance, link_type, osm_id, speed_ab, speed_ba,
                capacity_ab, capacity_ba, lanes_ab, lanes_ba);
            insert into links values (5, 9, 1, 2, 0, 1000, 'primary', 77, 30, null, null, null, 2, null);
            create table nodes (node_id, osm_id, is_centroid);
            insert into nodes values (1, 701, 1), (2, 702, 0);
        """)
    network = read_network(tmp_path)
    assert (network.links, network.graph.closed) == (("5", "5r"), {"1"})
    assert (network.free_flow_time.tolist(), network.capacity.tolist()) == ([2, 1], [2400, 1200])


def test_the_standards_names_outrank_others(gmns):
    link = "link_no,from,link_id,from_node_id,to_node_id,time,VDF_fftt1,capacity\n1,9,a,1,2,8,3,1"
    network = gmns(link=link, node="node,node_id,x,x_coord,y_coord\n8,1,0,500,600\n9,2,0,700,800")
    assert (network.links, network.graph.ends, network.free_flow_time.tolist()) == (("a",), [("1", "2")], [3])
    assert network.graph.coordinates["1"] == (500, 600)


def test_one_of_two_like_headers_can_be_chosen(write):
    path = write("from,to,time,slope,power,length,length\n1,2,1,1,1,2,3218")
    with pytest.raises(DataError, match=r"columns 6, 7 are each called 'length'.*length#1"):
        read_network(path)
    assert [read_network(path, columns={"length": f"length#{n}"}).length[0] for n in (1, 2)] == [2, 3218]


@pytest.mark.parametrize(
    "row",
    ["1,2,1,,,light_rail,,", "1,2,1,90,900,Rail,,", "1,2,-1,n/a,-1,street,walk,9", "1,77,1,,,footway,,"],
)
def test_a_link_that_is_no_road_is_shut_whatever_it_holds(gmns, row):
    header = "from_node_id,to_node_id,length,free_speed,capacity,link_type_name,allowed_uses,vdf_type"
    network = gmns(link=f"{header}\n1,2,2,30,900,primary,auto,0\n{row}", node="node_id\n1\n2")
    assert network.free_flow_time.tolist() == [4, inf]
    network.check()
    with pytest.raises(DataError, match="line 2"):
        gmns(link=f"{header}\n1,2,-1,30,900,primary,auto,0\n{row}")


def test_turns_off_the_road_neither_stop_nor_ban_cars(gmns):
    link = "link_id,from,to,time,capacity,allowed_uses\na,1,2,1,1,\nb,2,3,1,1,\nc,2,4,1,1,bike\nd,4,2,1,1,bike"
    tables = {"link": link, "node": "node_id\n1\n2\n3\n4"}
    with pytest.warns(DataWarning, match=r"left out \(line 3, 4\)"):
        assert gmns(**tables, movement="node_id,ib_link_id,ob_link_id\n2,a,c\n2,a,d\n2,d,lost").turns == {}
    with pytest.raises(DataError, match="line 2: link b does not lead into link a"):
        gmns(movement="node_id,ib_link_id,ob_link_id\n2,b,a")


@pytest.mark.parametrize("first_thru_node", [None, 1])
def test_skims_cover_every_centroid(write, first_thru_node):
    rows = "".join(f"{zone},9,{zone},1,0,false\n" for zone in (1, 2, 3))
    write(f"from,to,time,capacity,b,directed\n{rows}", "city/link.csv")
    nodes = write("node_id,node_type\n1,centroid\n2,centroid\n3,centroid\n4,centroid\n9,", "city/node.csv")
    network = read_network(nodes.parent, first_thru_node=first_thru_node)
    state = bt.Assignment(network, read_demand(write("origin,destination,demand\n1,3,10"))).solve()
    cost = bt.skims(state).pivot(index="origin", columns="destination", values="cost")
    assert cost.loc["2"].to_dict() == {"1": 3, "2": 0, "3": 5, "4": inf}
    assert cost.shape == (4, 4)


# ---- tap-b

NET = "<NUMBER OF ZONES> 2\n<TOLL FACTOR> .02\n<DISTANCE FACTOR> 0.5\n<END OF METADATA>\n1 2 100 20 4 0 1 0 50 1 ;\n"


@pytest.mark.parametrize(
    ("params", "cost"), [({}, 4 + 1 + 10), ({"distance_factor": 0}, 4 + 1), ({"toll_factor": 1}, 64)]
)
@pytest.mark.parametrize("total", [80, 20])
def test_tntp_tags_count_unless_the_study_overrides_them(write, params, cost, total):
    trips = f"<TOTAL OD FLOW> {total}\n<DEMAND MULTIPLIER> 0.25\n<END OF METADATA>\nOrigin 1\n2 : 80;"
    data = {"network": write(NET, "net.txt"), "demand": write(trips, "trips.txt")}
    result = bt.Study("study", "equilibrium", data, {}, params, {}).solve()
    assert result.objective == pytest.approx(20 * cost)
    assert result.provenance["study"]["params"]["distance_factor"] == params.get("distance_factor", 0.5)


@pytest.mark.parametrize("tag", ["TOLL FACTOR", "VALUE OF TIME"])
def test_a_trip_tables_tag_that_is_not_obeyed_is_named(write, tag):
    network = read_network(write(NET, "net.txt"))
    assert network.graph.centroids == {"1", "2"}
    with pytest.warns(DataWarning, match=f"<{tag}>"):
        read_demand(write(f"<{tag}> 3\n<END OF METADATA>\nOrigin 1\n2 : 80;"), network=network)


# ---- GDAL and OMX


def shapefile(folder, encoding="utf-8", **cells):
    with pytest.importorskip("shapefile").Writer(folder / "links", encoding=encoding) as writer:
        for name in cells:
            writer.field(name, "C")
        writer.line([[(0, 0), (1, 1)]])
        writer.record(*map(str, cells.values()))
    return folder / "links.shp"


@pytest.mark.parametrize(
    "times",
    [
        {"travel_tim": 4, "travel_t_1": 6},
        {"ab_travel_": 4, "ba_travel_": 6},
        {"length": 2, "free_speed": 30, "free_spe_1": 20},
    ],
)
def test_a_shapefiles_cut_names_keep_their_directions(tmp_path, times):
    network = read_network(shapefile(tmp_path, a_node=1, b_node=2, direction=0, **times, capacity_a=10, capacity_b=20))
    assert (network.free_flow_time.tolist(), network.capacity.tolist()) == ([4, 6], [10, 20])


def test_cut_names_that_may_be_anything_must_be_named(tmp_path):
    path = shapefile(tmp_path, a_node=1, b_node=2, direction=0, travel_tim=4, travel_t_1=6, capacity=10)
    with pytest.raises(DataError, match='free_flow_time_ba = "travel_t_1"'):
        read_network(path)
    sides = {"free_flow_time_ab": "travel_tim", "free_flow_time_ba": "travel_t_1"}
    assert read_network(path, columns=sides).free_flow_time.tolist() == [4, 6]
    assert read_network(path, columns={"free_flow_time": "travel_t_1"}).free_flow_time.tolist() == [6, 6]


@pytest.mark.parametrize(
    ("page", "encoding"),
    [
        ("88591", "latin-1"),
        ("8859-15", "iso8859-15"),
        ("ANSI 1252", "cp1252"),
        ("OEM 850", "cp850"),
        ("65001", "utf-8"),
    ],
)
def test_a_shapefiles_code_page(tmp_path, page, encoding):
    path = shapefile(tmp_path, encoding, a_node="Köln", b_node="Liège", direction=1, time=1, capacity=1)
    path.with_suffix(".cpg").write_text(page)
    assert read_network(path).graph.nodes == ("Köln", "Liège")


@pytest.mark.parametrize("layer", ["spatial_join", "idx_roads", "gpkg_export"])
def test_a_geopackages_layer_may_have_any_name(tmp_path, layer):
    with closing(sqlite3.connect(path := tmp_path / "50% of #1?.gpkg")) as database, database:
        database.execute("create table gpkg_contents (table_name, data_type)")
        database.execute("insert into gpkg_contents values (?, 'attributes')", [layer])
        street().to_sql(layer, database, index=False)
    assert read_network(path).graph.ends == [("1", "2")]


def test_a_databases_uri_names_no_host():
    assert file_uri(PureWindowsPath(r"\\server\share\a b.gpkg")) == "file:////server/share/a%20b.gpkg"
    assert file_uri(PureWindowsPath(r"C:\data\a.gpkg")) == "file:///C:/data/a.gpkg"
    assert file_uri(PurePosixPath("/data/a#.gpkg")) == "file:///data/a%23.gpkg"


@pytest.mark.parametrize(
    ("dims", "mapping"),
    [((0, 1), None), ((0, 1), "rows"), ((0, 1), "cols"), ((), "rows, cols"), ((0, 1), "cols, rows")],
)
def test_omx_rows_and_columns_have_their_own_labels(tmp_path, dims, mapping):
    with h5py.File(path := tmp_path / "trips.omx", "w") as omx:
        omx["data/trips"], omx["lookup/rows"], omx["lookup/cols"] = np.array([[0, 20], [30, 0]]), [1, 2], [3, 4]
        for key, dim in zip(("rows", "cols"), dims, strict=False):
            omx["lookup"][key].attrs["DIM"] = dim
    columns = {"mapping": mapping} if mapping else None
    if mapping == "cols, rows":
        with pytest.raises(DataError, match="'cols' is not one for the 2 rows"):
            read_demand(path, columns=columns)
    else:
        demand = read_demand(path, columns=columns)
        assert (demand.origins, demand.destinations, demand.trips.tolist()) == (("1", "2"), ("4", "3"), [20, 30])
