"""One small network in every format, matrices as OMX, and the formats that are refused."""

import gzip
import json
import shutil
import sqlite3
import struct
import zipfile
from contextlib import closing, suppress

import h5py
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import bilevel_toll as bt
from bilevel_toll import DataError, DataWarning, read_demand, read_network
from bilevel_toll.campaign.cluster import _pack
from bilevel_toll.campaign.worker import _unpack
from bilevel_toll.io.study import checksum
from bilevel_toll.readers import text

pytestmark = pytest.mark.filterwarnings("ignore::bilevel_toll.DataWarning", "error::RuntimeWarning")

FIELDS = ("a_node", "b_node", "direction", "free_flow_time", "capacity")
ROWS = [(1, 2, 0, 1.234, 100.0), (3, 2, -1, 3.0, 50.0)]
LINES = [[(0.0, 0.0), (0.5, 0.25), (1.0, 0.0)], [(1.0, 1.0), (1.0, 0.0)]]
PLACES = {1: (0.0, 0.0), 2: (1.0, 0.0), 3: (1.0, 1.0)}


def geojson(folder):
    features = [
        {"properties": dict(zip(FIELDS, row, strict=True)), "geometry": {"type": "LineString", "coordinates": line}}
        for row, line in zip(ROWS, LINES, strict=True)
    ]
    features.append({"properties": {"id": 1}, "geometry": {"type": "Point", "coordinates": [0, 0, 9]}})
    (folder / "roads.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return folder / "roads.json"


def database(path, point, line):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(f"create table links ({', '.join(FIELDS)}, geometry)")
        connection.execute("create table nodes (node_id, is_centroid, geometry)")
        rows = [(*row, line(np.array(points))) for row, points in zip(ROWS, LINES, strict=True)]
        connection.executemany("insert into links values (?, ?, ?, ?, ?, ?)", rows)
        connection.executemany(
            "insert into nodes values (?, ?, ?)", [(n, n == 1, point(*at)) for n, at in PLACES.items()]
        )
    return path


def geopackage(folder):
    """Big-endian multi-lines with heights, after an envelope."""

    def line(points):
        raised = np.c_[points, np.ones(len(points))].astype(">f8").tobytes()
        return struct.pack(">2sBBi32xBIIBII", b"GP", 0, 2, 0, 0, 1005, 1, 0, 1002, len(points)) + raised

    path = database(folder / "roads.gpkg", lambda x, y: None, line)
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("alter table links rename to roads")
    return path


def aequilibrae(folder):
    start = struct.pack("<BBi32xB", 0, 1, 4326, 0x7C)
    database(
        folder / "project_database.sqlite",
        lambda x, y: start + struct.pack("<I2dB", 1, x, y, 0xFE),
        lambda points: start + struct.pack("<2I", 2, len(points)) + points.astype("<f8").tobytes() + b"\xfe",
    )
    return folder


def shapefile(folder):
    with pytest.importorskip("shapefile").Writer(folder / "roads") as writer:
        for name in FIELDS:
            writer.field(name[:10], "N", 12, 3)
        for row, line in zip(ROWS, LINES, strict=True):
            writer.line([line])
            writer.record(*row)
    return folder / "roads.shp"


def gmns(folder):
    pd.DataFrame(ROWS, columns=FIELDS).assign(geometry_id=["p", "q"]).to_csv(folder / "Link.csv", index=False)
    (folder / "node.csv").write_text("node_id,x_coord,y_coord\n1,0,0\n2,1,0\n3,1,1\n")
    (folder / "geometry.csv").write_text('geometry_id,geometry\np,"LINESTRING (1 0, 0.5 0.25, 0 0)"\n')
    return folder


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("save", [geojson, geopackage, aequilibrae, shapefile, gmns])
def test_a_network_is_the_same_in_every_format(tmp_path, save, packed):
    (tmp_path / "city").mkdir()
    path = save(tmp_path / "city")
    before = checksum(path)
    copy = _unpack(_pack(path), tmp_path / "on a cluster" / path.name)
    network = read_network(shutil.make_archive(tmp_path / "all", "zip", tmp_path, "city") if packed else copy)
    assert checksum(copy) == before
    assert network.graph.ends == [("1", "2"), ("2", "3"), ("2", "1")]
    assert (network.free_flow_time.tolist(), network.capacity.tolist()) == ([1.234, 3, 1.234], [100, 50, 100])
    assert network.graph.coordinates == {str(node): place for node, place in PLACES.items()}
    assert network.graph.closed == ({"1"} if save is aequilibrae else set())
    shapes = network.graph.node_tables()["shapes"].itertuples(index=False, name=None)
    assert list(shapes) == [*(("1", *point) for point in LINES[0]), *(("1r", *point) for point in LINES[0][::-1])]


@pytest.mark.parametrize("save", [geojson, geopackage, aequilibrae, shapefile])
def test_a_damaged_file_gives_a_network_or_a_data_error(tmp_path, save):
    path, random = save(tmp_path), np.random.default_rng(0)
    for file in sorted(tmp_path.iterdir()):
        whole = file.read_bytes()
        for at in random.choice(np.flatnonzero(np.frombuffer(whole, np.uint8)), 25):
            file.write_bytes(
                whole[:at] + bytes([random.choice(list(b'\x00\xff"[1a'))]) + whole[at + 1 :] * bool(at % 5)
            )
            with suppress(DataError):
                read_network(path).check()
        file.write_bytes(whole)


def test_a_shapefiles_checksum_covers_its_columns(tmp_path):
    before = checksum(path := shapefile(tmp_path))
    path.with_suffix(".dbf").write_bytes(path.with_suffix(".dbf").read_bytes().replace(b"1.234", b"2.234"))
    assert checksum(path) != before


@pytest.mark.parametrize("as_graphml", [False, True])
def test_an_osmnx_graph(tmp_path, as_graphml):
    graph = nx.MultiDiGraph()
    graph.add_node(1, x=5.1, y=52.0)
    graph.add_edge(1, 2, highway="primary", length=1609.344, maxspeed="30 mph", lanes="4", oneway=False, osmid=[7, 8])
    graph.add_edge(2, 3, highway=["tertiary", "residential"], length=500.0, oneway=True, maxspeed="NL:urban")
    graph.add_edge(2, 3, highway="motorway", length=1000.0, maxspeed=["100", "140"], lanes="3", oneway=[True, False])
    graph.add_edge(3, 1, highway="footway", length=10.0, oneway=False)
    graph.add_edge(3, 1, highway="service", length=10.0, oneway=True, access="no")

    def read():
        if not as_graphml:
            return read_network(graph)
        edges = ((u, v, {key: str(value) for key, value in data.items()}) for u, v, data in graph.edges(data=True))
        nx.write_graphml(nx.MultiDiGraph(edges), tmp_path / "town.graphml.gz")
        return read_network(tmp_path / "town.graphml.gz")

    with pytest.warns(DataWarning, match="defaults for each type of road"):
        network = read()
    assert network.free_flow_time == pytest.approx([2, 0.6, 0.5, np.inf, np.inf])
    assert network.capacity[:3].tolist() == [2 * 1200, 600, 3 * 2000]
    for _, _, data in graph.edges(data=True):
        data["travel_time"] = data["length"] / 10
    assert read().free_flow_time[1] == pytest.approx(50 / 60)
    with pytest.raises(DataError, match="one-way street"):
        read_network(graph.to_undirected())


def omx(path, lookups, **matrices):
    with h5py.File(path, "w") as file:
        for group, arrays in {"lookup": lookups, "data": matrices}.items():
            for name, values in arrays.items():
                file[f"{group}/{name}"] = values
    return path


def entries(demand):
    return list(zip(demand.origins, demand.destinations, demand.trips.tolist(), strict=True))


def test_omx_matrices_and_mappings(tmp_path):
    path = omx(
        tmp_path / "a.omx",
        {"taz": [7, 3], "name": np.array([b"x", b"y"])},
        car=[[0, 1], [np.nan, 0]],
        van=[[0, 2], [4, 0]],
    )
    for columns, message in [
        ({}, "matrices 'car', 'van'"),
        ({"matrix": "car"}, "mappings"),
        ({"matrix": "vann"}, "'van'"),
    ]:
        with pytest.raises(DataError, match=message):
            read_demand(path, columns=columns)
    with pytest.warns(DataWarning, match="1 cells have no value"):
        assert entries(read_demand(path, columns={"matrix": "car", "mapping": "taz"})) == [("7", "3", 1)]
    both = read_demand(path, columns={"matrix": "car, van", "mapping": "name"})
    assert (entries(both), both.classes) == ([("x", "y", 1), ("x", "y", 2), ("y", "x", 4)], ("car", "van", "van"))
    with pytest.warns(DataWarning, match="numbered from 1"):
        assert entries(read_demand(omx(path, {}, only=[[0, 0], [5, 0]]))) == [("2", "1", 5)]
    with pytest.raises(DataError, match=r"row 2.*must not be negative"):
        read_demand(omx(path, {}, only=[[0, 0], [-5, 0]]))
    with pytest.raises(DataError, match="only as demand"):
        read_network(path)


def test_skims_are_saved_as_omx(tmp_path):
    skims = pd.DataFrame({"class": ["car", "car", "van"], "origin": ["10", "9", "9"], "destination": ["9", "10", "10"]})
    result = bt.Result("m", "s", "optimal", "converged", tables={"skims": skims.assign(time=[1.0, 2, 3])})
    bt.save_result(result, tmp_path)
    with h5py.File(tmp_path / "skims.omx") as file:
        assert (file.attrs["OMX_VERSION"], list(file.attrs["SHAPE"]), list(file["lookup/zone"])) == (
            b"0.2",
            [2, 2],
            [9, 10],
        )
        np.testing.assert_equal(file["data/car_time"][()], [[np.nan, 2], [1, np.nan]])
        assert file["data/van_time"].chunks


def test_aequilibraes_own_example_is_sioux_falls(shared):
    ours, theirs = read_network(shared / "aequilibrae"), read_network(shared / "tntp/SiouxFalls_net.tntp")
    assert ours.graph.ends == theirs.graph.ends and not ours.graph.closed
    assert ours.time(np.full(76, 9000.0)) == pytest.approx(theirs.time(np.full(76, 9000.0)))
    assert entries(read_demand(shared / "aequilibrae")) == entries(read_demand(shared / "tntp/SiouxFalls_trips.tntp"))


FOREIGN = {
    "MATSim network": ("a.xml.gz", gzip.compress(b'<?xml version="1.0"?>\n<!DOCTYPE network SYSTEM "a">\n<network>')),
    "SUMO network": ("a.net.xml", b'<?xml version="1.0"?>\n<!-- made by <configuration/> -->\n<net version="1">'),
    "OpenStreetMap XML": ("a.osm", b"<osm version='0.6'>"),
    "Visum": ("a.net", b"\xef\xbb\xbf$VISION\n* Table"),
    "Emme": ("d211.in", b"c from a model\nt nodes init\na* 1 0 0"),
    "Cube network": ("a.net", b"NET PGM\x00\x01"),
    "Parquet": ("a.parquet", b"PAR1\x15\x04"),
    "shapefile": ("a.shp", b"\x00\x00\x27\x0a" + bytes(96)),
    "not a GeoJSON": ("a.json", b'{"nodes": [], "links": []}'),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_a_file_that_is_not_read_is_refused_by_its_real_name(tmp_path, name):
    (path := tmp_path / FOREIGN[name][0]).write_bytes(FOREIGN[name][1])
    for read in (read_network, read_demand):
        with pytest.raises(DataError, match=f": is.* {name}"):
            read(path)


def test_an_archive_that_unpacks_to_too_much_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 1000)
    with zipfile.ZipFile(tmp_path / "city.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("link.csv", "from,to\n" + "1,2\n" * 1000)
        archive.writestr("node.csv", "node_id\n1\n2\n")
    with pytest.raises(DataError, match=r"city\.zip/link\.csv: is too large"):
        read_network(tmp_path / "city.zip")
