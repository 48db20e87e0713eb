"""Telling formats apart by their content, and naming those that are not read."""

import re

from bilevel_toll.errors import DataError
from bilevel_toll.readers.cells.grid import Grid
from bilevel_toll.readers.cells.headers import Headers
from bilevel_toll.readers.formats import databases, gis, omx, shapefiles, tntp
from bilevel_toll.readers.formats.delimited import delimited_grid
from bilevel_toll.readers.formats.sources import File, is_archive, only_member
from bilevel_toll.readers.formats.workbooks import workbook_grid
from bilevel_toll.readers.text import decode

_AS_CSV = "save it as CSV"
_AS_GIS = "convert it to GeoJSON or a GeoPackage, as with QGIS or ogr2ogr"
_AS_TABLES = "export its links as CSV or a shapefile, and its matrices as OMX"
_XML = rb"(?s)\s*(?:<!--.*?-->\s*|<[?!][^>]*>\s*)*+<"

# The start of a file, what that shows it to be, and what to do. The first match counts.
_BY_CONTENT = (
    (rb"\xd0\xcf\x11\xe0", "an old or password-protected Excel workbook", "save it as .xlsx or CSV"),
    (rb"(?s)PK.{28}mimetype", "an OpenDocument file", "save it as .xlsx or CSV"),
    (_XML + rb"network\b", "a MATSim network", "write its links as CSV, as with the Python package matsim-tools"),
    (_XML + rb"(population|plans)\b", "a MATSim population", "count its trips by zone, and save them as CSV or OMX"),
    (_XML + rb"(net|edges|nodes)\b", "a SUMO network", "write its edges as CSV, as with SUMO's tools/xml/xml2csv.py"),
    (_XML + rb"(routes|trips|demand)\b", "a SUMO demand file", "count its trips by zone, and save them as CSV or OMX"),
    (_XML + rb"osm\b", "OpenStreetMap XML", "convert it to GraphML with OSMnx, or to GMNS with osm2gmns"),
    (rb"(?s).{6}OSMHeader", "an OpenStreetMap PBF file", "convert it to GMNS with osm2gmns"),
    (_XML + rb"kml\b", "a KML file", _AS_GIS),
    (_XML + rb"OpenDRIVE\b", "an OpenDRIVE file", "write its links as CSV"),
    (_XML + rb"graphml\b", "a GraphML file", "it can serve only as a road network"),
    (rb"(?i)\s*<(\?xml|!doctype|html)", "an XML or HTML file", _AS_CSV),
    (rb"\$(VISION|[VO][MNR]*(;\w+)*\r?\n)", "a PTV Visum file", _AS_TABLES),
    (rb"(c .*\n)*t (nodes|links|matrices)\b", "an Emme transaction file", _AS_TABLES),
    (rb"%%MatrixMarket", "a Matrix Market file", "save it as CSV or OMX"),
    (rb"PAR1[\x00-\x1f]", "a Parquet file", "save it as CSV, or from Python pass it as a DataFrame"),
    (rb"ARROW1", "a Feather file", "save it as CSV, or from Python pass it as a DataFrame"),
    (rb"\x93NUMPY", "a NumPy array", "save it as CSV or OMX, with the zones' labels"),
    (rb"\x80[\x02-\x05]", "a Python pickle", _AS_CSV),
    (rb"MATLAB \d", "a MATLAB file", _AS_CSV),
    (rb"(?s).{4}Standard (Jet|ACE) DB", "a Microsoft Access database", _AS_CSV),
    (rb"%PDF-", "a PDF document", "give the table itself, as CSV or .xlsx"),
    (
        rb"(?s)7z\xbc\xaf|Rar!\x1a|\xfd7zXZ|BZh\d1AY|\x28\xb5\x2f\xfd|.{257}ustar",
        "an archive, but not ZIP",
        "unpack it",
    ),
)
# Binary files that only their endings give away.
_BY_ENDING = {
    "shx": ("the index of a shapefile", "give the .shp file"),
    "aem": ("an AequilibraE matrix", "export it as OMX"),
    "net": ("a Cube network", _AS_TABLES),
    "mat": ("a Cube matrix", "export it as OMX"),
    "mtx": ("a TransCAD or Visum matrix", "export it as OMX"),
    "emx": ("an Emme matrix", "export it as OMX"),
    "dbd": ("a TransCAD layer", _AS_TABLES),
    "ver": ("a PTV Visum version file", _AS_TABLES),
    "ang": ("an Aimsun model", _AS_TABLES),
    "ufn": ("a SATURN network", _AS_TABLES),
    "fgb": ("a FlatGeobuf file", _AS_GIS),
    "kmz": ("a KMZ file", _AS_GIS),
    "xlsb": ("a binary Excel workbook", "save it as .xlsx or CSV"),
}


def grid_of(file: File, headers: Headers) -> Grid:
    """The table in a file of any format that is read."""
    _refuse_foreign(file)
    if is_archive(file):
        return grid_of(only_member(file.path), headers)
    head, name = file.head(), str(file)
    holds = {"sheet": head.startswith(b"PK\x03\x04"), "layer": head.startswith(databases.MAGIC)}
    holds["matrix"] = holds["mapping"] = head.startswith(omx.MAGIC)
    for key, fits in holds.items():
        if getattr(headers.dialect, key) is not None and not fits:
            raise DataError(f"{name}: [columns] names a {key}, but this kind of file has none")
    if holds["sheet"]:
        return workbook_grid(file.read(), name, headers)
    if holds["layer"]:
        return databases.layer_grid(file, headers)
    if holds["matrix"]:
        return omx.omx_grid(file, headers)
    if head.startswith(shapefiles.MAGIC) or (file.name.endswith(".dbf") and b"\x00" in head):
        return shapefiles.shapefile_grid(file, headers)
    text, assumed = decode(file.read(), name, headers.dialect.encoding)
    if re.match(r'\s*(\[\s*[\[{]|\{\s*["}])', text) or file.name.endswith(".geojson"):
        return gis.geojson_grid(text, name, headers)
    if tntp.is_tntp(text, file.name):
        return tntp.tntp_grid(text, name, headers)
    return delimited_grid(text, name, headers, assumed)


def is_graphml(file: File) -> bool:
    return bool(re.match(_XML + rb"graphml\b", _start(file)))


def _start(file: File) -> bytes:
    head = file.head()
    if head[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return head.decode("utf-16", errors="ignore").encode()
    return head.removeprefix(b"\xef\xbb\xbf")


def _refuse_foreign(file: File) -> None:
    head, ending = _start(file), file.name.rpartition(".")[2]
    found = next(((what, remedy) for pattern, what, remedy in _BY_CONTENT if re.match(pattern, head)), None)
    if found is None and b"\x00" in head and not head.startswith(omx.MAGIC):
        found = _BY_ENDING.get(ending)
    if found:
        raise DataError(f"{file}: is {found[0]}, which is not read here; {found[1]}")
