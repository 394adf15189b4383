"""Point clouds, meshes, scenes, sheets and maps: read without solving."""

import base64
import bz2
import datetime
import gzip
import io
import json
import lzma
import struct
import sys
import zipfile

import laspy
import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pypcd4
import pytest
from scipy.spatial.transform import Rotation

from jaxgeom.io import FileError, read_points, read_polyhedron, sources
from jaxgeom.io.geometry import scans
from jaxgeom.io.tables import sheets
from tests.io.test_readers import BARE, CSV, PLY, POINTS, each_row, saved

X, Y, Z = np.transpose(POINTS)
FLOATS = np.array(POINTS, "<f4")
SPACED = BARE.replace(",", " ")


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, body in members.items():
            archive.writestr(zipfile.ZipInfo(name), body, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def pcd(encoding):
    """With a ray that did not return, and enough repeats to compress."""
    rows = np.r_[np.c_[[7, 8, 9], POINTS], np.full((40, 4), np.nan)]
    cloud = pypcd4.PointCloud.from_points(rows, ("intensity", *"xyz"), [np.float32] * 4)
    return saved(cloud.save, encoding=pypcd4.Encoding(encoding))


def las(compressed, version="1.2", point_format=3):
    data = laspy.create(point_format=point_format, file_version=version)
    data.header.scales, data.header.offsets = [0.125] * 3, [100, -8, 2]
    data.x, data.y, data.z = X, Y, Z
    return saved(data.write, do_compress=compressed)


def xlsx(*pages):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in pages:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def parquet(columns, metadata=None):
    table = pyarrow.table(columns, metadata=metadata)
    return saved(lambda stream: pyarrow.parquet.write_table(table, stream))


def gltf(nodes=({"mesh": 0},), accessor=None, uri=None, **more):
    uri = uri or "data:application/octet-stream;base64," + base64.b64encode(FLOATS).decode()
    return {
        "asset": {"version": "2.0"},
        "scenes": [{"nodes": [0]}],
        "nodes": list(nodes),
        "meshes": [{"primitives": [{"attributes": {"POSITION": 0}, "mode": 6}]}],
        "accessors": [
            {"bufferView": 0, "componentType": 5126, "count": 3, "type": "VEC3"} | (accessor or {})
        ],
        "bufferViews": [{"buffer": 0, "byteLength": 36}],
        "buffers": [{"uri": uri, "byteLength": 36}],
    } | more


def glb(tree):
    text = json.dumps(tree | {"buffers": [{"byteLength": 36}]}).encode()
    text += b" " * (-len(text) % 4)
    body = struct.pack("<I4s", len(text), b"JSON") + text + struct.pack("<I4s", 36, b"BIN")
    return struct.pack("<4sII", b"glTF", 2, 48 + len(body)) + body + FLOATS.tobytes()


def three_mf(objects="", build='<item objectid="1"/>'):
    vertices = each_row('<vertex x="{}" y="{}" z="{}"/>')
    model = f"""<model unit="inch"
      xmlns="http://schemas.microsoft.com/3dmanufacturing/core/2015/02"><resources>
      <object id="1"><mesh><vertices>{vertices}</vertices>
      <triangles><triangle v1="0" v2="1" v3="2"/></triangles></mesh></object>{objects}
      </resources><build>{build}</build></model>"""
    return zipped({"3D/3dmodel.model": model})


def binary_ply(faces):
    header = PLY.replace("ascii", "binary_big_endian").partition("end_header")[0]
    header += f"property bool seen\nelement face {len(faces)}\n"
    header += "property list uchar uchar vertex_indices\nend_header\n"
    vertices = b"".join(struct.pack(">3d?", *point, True) for point in POINTS)
    return header.encode() + vertices + b"".join(bytes([len(face), *face]) for face in faces)


def solid(rows):
    return f"SOLID vertex\nfacet normal 0 0 1\nouter loop\n{rows}endloop\nendfacet\nendsolid\n"


OLD_PCD = "# .PCD v.5\nFIELDS x y z rgb\nSIZE 4 4 4 4\nTYPE F F F F\nWIDTH 3\nDATA ascii\n"
SAME_POINTS = {
    "scan.pts": "3\n" + each_row("{} {} {} -120.5 10 20 30"),
    "two scans.pts": "1\n" + each_row("{} {} {} 7").replace("\n1200", "\n2\n1200"),
    "uncounted.pts": SPACED,
    "normals.xyzn": each_row("{} {} {} 0 0.6 0.8"),
    "text.pcd": pcd("ascii"),
    "binary.pcd": pcd("binary"),
    "compressed.pcd": pcd("binary_compressed"),
    "old.pcd": OLD_PCD + each_row("{}\t{}  {} 4.2e6 "),
    "cloud.las": las(False),
    "cloud.laz": las(True),
    "new.laz": las(True, "1.4", 6),
    "mesh.off": "# a remark\nOFF\n3 1 0\n" + SPACED + "3 0 1 2\n",
    "joined.off": "COFF3 0 0\n" + each_row("{} {} {} 1 2 3 4"),
    "homogeneous.off": "4nOFF\n3\n3 0 0\n" + each_row("{} {} {} 1"),
    "mesh.obj": "o part\n" + each_row("v {} {} {} 1 0 0") + "f 1 2 3\n",
    "mixed faces.ply": binary_ply([[0, 1, 2], [0, 1, 2, 0]]),
    "mesh.gltf": json.dumps(gltf()),
    "mesh.glb": glb(gltf()),
    "mesh.3mf": three_mf(),
    "book.xlsx": xlsx(
        [["Read me"], ["version", 2]],
        [[], [None, "Survey"], [None, "x", "y", "z", 2026]]
        + [[None, x, str(y), z, datetime.date(2026, 1, 2)] for x, y, z in POINTS],
    ),
    "frame.parquet": parquet(
        {"z": Z, "tag": [b"\xff", None, b""], "x": X, "y": FLOATS[:, 1], "list": [[1], [], None]}
    ),
    "nested.parquet": parquet(
        {"mass": [1, 2, 4], "position": [dict(zip("xyz", p, strict=True)) for p in POINTS]}
    ),
    "indexed.parquet": parquet({"u": X, "v": Y, "w": Z, "__index_level_0__": [5, 3, 9]}),
    "records.jsonl": each_row('{{"x": {}, "y": {}, "z": {}, "n": [1]}}'),
    "table.csv.gz": gzip.compress(CSV.encode(), mtime=0),
    "scan.pts.bz2": bz2.compress(each_row("{} {} {} 7").encode()),
    "mesh.ply.xz": lzma.compress(PLY.encode()),
}
TOLD_BY_NAME = ("pts", "pts.bz2", "xyzn", "jsonl")


@pytest.mark.parametrize("name", SAME_POINTS)
def test_formats_of_the_same_points(file, name):
    """A format with a signature is also known under the wrong name."""
    for title in [name] if name.endswith(TOLD_BY_NAME) else [name, "misnamed.txt"]:
        assert read_points(file(title, SAME_POINTS[name])).points.tolist() == POINTS


def test_several_solids(file):
    text = solid(each_row("VERTEX {} {} {}")) + solid(each_row("vertex {2} {1} {0}"))
    assert read_points(file("a.stl", text)).points.tolist() == POINTS + [p[::-1] for p in POINTS]
    with pytest.raises(FileError, match="truncated"):
        read_points(file("a.stl", text[:-40]))


def test_landmarks(file):
    path = file("face.pts", "version: 1\nn_points:  2\n{\n1.5 2\n3 4.5\n}\n")
    assert read_points(path).points.tolist() == [[1.5, 2], [3, 4.5]]


def same_rows(found, expected):
    np.testing.assert_allclose(sorted(found.tolist()), sorted(expected.tolist()), atol=1e-9)


def test_gltf_nodes_move_their_instances(file):
    turn, scale = Rotation.from_rotvec([0.3, -1, 0.5]), np.array([2, 3, 0.5])
    matrix = np.diag([1.000001, 1, 1, 1])
    matrix[3, :3] = [4, 5, 6]  # glTF lists a matrix by columns
    nodes = [
        {"children": [1, 2], "camera": 0, "translation": [10, 0, 0]},
        {"mesh": 0, "rotation": turn.as_quat().tolist(), "scale": scale.tolist()},
        {"mesh": 0, "matrix": matrix.ravel().tolist()},
        {"mesh": 0, "translation": [1e6, 0, 0]},  # in no scene
    ]
    file("the data.bin", FLOATS.tobytes())
    tree = gltf(nodes, uri="the%20data.bin", images=[{"uri": "missing.png"}])
    expected = np.r_[turn.apply(POINTS * scale), POINTS @ matrix[:3, :3] + [4, 5, 6]]
    for points in read_points(file("a.gltf", json.dumps(tree))), read_points(file("a", glb(tree))):
        same_rows(points.points - [10, 0, 0], expected)
        assert points.unit == "m"


def test_3mf_components_and_items_move_their_instances(file):
    pair = """<object id="2"><components><component objectid="1"/>
      <component objectid="1" transform="0 1 0 -1 0 0 0 0 1 5 0 0"/></components></object>"""
    build = '<item objectid="2" transform="2 0 0 0 2 0 0 0 2 0 0 7"/><item objectid="2"/>'
    points = read_points(file("a.3mf", three_mf(pair, build)))
    both = np.r_[POINTS, np.c_[5 - Y, X, Z]]
    same_rows(points.points, np.r_[both, 2 * both + [0, 0, 7]])
    assert points.unit == "in"


def test_3mf_parts_in_other_files_keep_their_own_ids_and_units(file):
    other = zipfile.ZipFile(io.BytesIO(three_mf())).read("3D/3dmodel.model")
    root = """<model unit="foot" xmlns:p="production"><resources><object id="1"><components>
      <component objectid="1" p:path="/3D/a%20b.model" transform="1 0 0 0 1 0 0 0 1 5 0 0"/>
      </components></object></resources>
      <build><item objectid="1"/><item objectid="1" p:path="/3D/a%20b.model"/></build></model>"""
    links = '<Relationships><Relationship Target="/3D/root.model"/></Relationships>'
    package = {"3D/a b.model": other, "3D/root.model": root, "_rels/.rels": links}
    points = read_points(file("a.3mf", zipped(package)))
    same_rows(points.points, np.r_[POINTS, np.add(POINTS, [60, 0, 0])] / 12)
    assert points.unit == "ft"


def test_3mf_components_that_share_a_mesh_are_told_apart_by_their_order(file):
    pair = """<object id="2"><components><component objectid="1"/>
      <component objectid="1" transform="1 0 0 0 1 0 0 0 1 5 0 0"/></components></object>"""
    model = zipfile.ZipFile(io.BytesIO(three_mf(pair, '<item objectid="2"/>'))).read(
        "3D/3dmodel.model"
    )
    settings = """<config><object id="2"><part id="1" subtype="support_blocker"/>
      <part id="1" subtype="normal_part"/></object></config>"""
    package = {"3D/3dmodel.model": model, "Metadata/model_settings.config": settings}
    same_rows(read_points(file("a.3mf", zipped(package))).points, np.add(POINTS, [5, 0, 0]))


def test_old_laz_is_named_and_not_called_damaged(file):
    body = bytearray(SAME_POINTS["cloud.laz"])
    body[body.index(b"laszip encoded") + 52] = 1
    with pytest.raises(FileError, match=r"^old LAZ.*is not read"):
        read_points(file("a.laz", bytes(body)))


def feature(kind, coordinates, **properties):
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def test_geojson(file):
    ring = [[5, 6], [7, 8], [5, 6]]
    parts = [feature("MultiPolygon", [[ring]])["geometry"]]
    features = [
        feature("Point", [1, 2, 900], zone="a", x=77, y=78),
        feature("LineString", [[3, 4]], zone="b"),
        {"type": "Feature", "geometry": None, "properties": None},
        feature("", [], zone="a")
        | {"geometry": {"type": "GeometryCollection", "geometries": parts}},
    ]
    collection = {"type": "FeatureCollection", "bbox": [0, 0, 99, 99], "features": features}
    forms = {"a.geojson": [collection], "a.json": [features], "a.geojsonl": features}
    for name, values in forms.items():
        path = file(name, "\n".join(map(json.dumps, values)))
        points = read_points(path)
        assert (points.points.tolist(), points.unit) == ([[1, 2], [3, 4], *ring], "deg")
        assert points.notes == ("skipped 1 feature(s) without a position", "heights were not used")
    assert read_points(path, group_by="zone").labels == ("a", "b")
    projected = collection | {"crs": {"type": "name", "properties": {"name": "EPSG:3857"}}}
    path = file("a.geojson", json.dumps(projected))
    assert read_points(path).unit is None
    with pytest.raises(FileError, match="crs"):
        read_points(path, geographic=True)


def test_typed_cells_have_no_decimal_mark(file):
    path = file("a.xlsx", xlsx([["x", "y"], ["0,5", 1.234], [2, "3,25"]]))
    assert read_points(path).points.tolist() == [[0.5, 1.234], [2, 3.25]]


def test_rows_of_a_polyhedron_from_typed_tables(file):
    for name, body in (
        ("a.xlsx", xlsx([["b", "x", "y"], [3, 1, 2]])),
        ("a.parquet", parquet({"b": [3], "x": [1], "y": [2.0]})),
    ):
        p = read_polyhedron(file(name, body))
        assert (p.A.tolist(), p.b.tolist()) == ([[1, 2]], [3])


REFUSED = {
    "short.pts": ("4\n" + SPACED, "line 1 promises 4 points, but 3 follow"),
    "short.pcd": (OLD_PCD.replace("WIDTH 3", "WIDTH 4") + each_row("{} {} {} 1"), "promises 4"),
    "cut.pcd": (pcd("binary")[:-9], "promises"),
    "features.pcd": (OLD_PCD.replace("x y z", "a b c") + each_row("{} {} {} 1"), "no FIELDS x"),
    "cut.las": (las(False)[:-9], "truncated"),
    "cut.laz": (las(True)[:-30], "truncated"),
    "short.off": ("OFF\n4 1 0\n" + SPACED + "3 0 1 2\n", "promises 4 vertices"),
    "long.off": ("OFF\n1 0 0\n" + SPACED, "line 4 is no face"),
    "cut.ply": (binary_ply([[0, 1, 2]])[:-9], "promises"),
    "cut.glb": (glb(gltf())[:-9], "promises"),
    "draco.glb": (glb(gltf(extensionsUsed=["KHR_draco_mesh_compression"])), "KHR_draco"),
    "sparse.glb": (glb(gltf(accessor={"sparse": {}})), "sparse"),
    "cycle.glb": (glb(gltf([{"mesh": 0, "children": [0]}])), "several parents"),
    "alone.gltf": (json.dumps(gltf(uri="lost.bin")), "'lost.bin', which is not a file"),
    "part.3mf": (three_mf(build='<item objectid="1"/><item objectid="9"/>'), "cannot be read"),
    "boolean.3mf": (
        three_mf('<object id="2"><booleanshape objectid="1"/></object>', '<item objectid="2"/>'),
        "Boolean shapes are not read",
    ),
    "deep.3mf": (three_mf("<a>" * 6000 + "</a>" * 6000), "limit of 100"),
    "deep.xlsx": (zipped({"xl/workbook.xml": "<a>" * 6000 + "</a>" * 6000}), "limit of 100"),
    "beams.3mf": (
        three_mf(
            '<object id="2"><b:beamlattice xmlns:b="/3dmanufacturing/b"/></object>',
            '<item objectid="2"/>',
        ),
        "beam lattices are not read",
    ),
    "error.xlsx": (xlsx([["x", "y"], [1, 2], [3, "#DIV/0!"]]), "row 3, column y: '#DIV/0!'"),
    "null.parquet": (parquet({"x": [1, None], "y": [2, 3]}), "row 2, column x.*--skip-missing"),
    "map.parquet": (parquet({"area": [1.5], "people": [3]}, {"geo": "{}"}), "GeoParquet"),
    "flat.geojson": (json.dumps(feature("Polygon", [[1, 2]])), "feature 1: expected a list"),
    "cut.csv.gz": (gzip.compress(CSV.encode())[:-9], "not a valid gzip"),
    "table.las": (CSV, "LAS"),
    "table.parquet": (CSV, "not a valid Parquet"),
    "scan.ptx": ("3\n1\n" + SPACED, "PTX format is not read"),
    "grid.asc": ("ncols 3\nnrows 3\n" + SPACED, "Esri grid"),
    "field.txt": ("# vtk DataFile Version 3.0\nPOINTS 3 float\n" + SPACED, "VTK"),
    "track": ('<?xml version="1.0"?>\n<gpx>\n</gpx>', "GPX"),
    "map.zip": (zipped({"a/roads.shp": ""}), "Shapefile"),
    "table.zip": (zipped({"a.csv": CSV}), "ZIP"),
    "book.xls": (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Excel 97"),
    "map.json": ('{"type": "Topology", "arcs": []}', "TopoJSON"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_format_or_the_cause(file, name):
    with pytest.raises(FileError, match=REFUSED[name][1]):
        read_points(file(name, REFUSED[name][0]))


@pytest.mark.parametrize("name", ["scan.pts", "text.pcd", "cloud.las", "mesh.gltf", "mesh.off"])
def test_points_are_no_polyhedron(file, name):
    with pytest.raises(FileError, match="not the rows of A x <= b"):
        read_polyhedron(file(name, SAME_POINTS[name]))


@pytest.mark.parametrize(
    ("name", "body", "module", "limit"),
    [
        ("a.csv.gz", gzip.compress(b"1,2\n" * 999), sources, "MAX_TEXT_BYTES"),
        ("a.3mf", three_mf(" " * 999), sources, "MAX_TEXT_BYTES"),
        ("a.xlsx", SAME_POINTS["book.xlsx"], sources, "MAX_TEXT_BYTES"),
        ("a.pcd", SAME_POINTS["compressed.pcd"], scans, "MAX_TEXT_BYTES"),
        ("a.parquet", parquet({"x": [1] * 999, "y": [2] * 999}), sheets, "MAX_ARRAY_BYTES"),
    ],
    ids=["gzip", "3MF", "xlsx", "PCD", "Parquet"],
)
def test_limits_hold_after_decompression(file, monkeypatch, name, body, module, limit):
    monkeypatch.setattr(module, limit, len(body))
    with pytest.raises(FileError, match=r"unpacked.*limit"):
        read_points(file(name, body))


@pytest.mark.parametrize(
    ("name", "library", "extra"),
    [
        ("binary.pcd", "pypcd4", "formats"),
        ("cloud.las", "laspy", "formats"),
        ("cloud.laz", "lazrs", "formats"),
        ("mesh.glb", "trimesh", "formats"),
        ("book.xlsx", "openpyxl", "formats"),
        ("frame.parquet", "pyarrow", "formats"),
        ("mixed faces.ply", "trimesh", "mesh"),
    ],
)
def test_a_missing_library_gives_the_command(file, monkeypatch, name, library, extra):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=rf'needs {library}.*pip install "\.\[{extra}\]"'):
        read_points(file(name, SAME_POINTS[name]))


@pytest.mark.parametrize("name", SAME_POINTS)
def test_a_damaged_file_gives_points_or_a_clear_error(file, name):
    rng, body = np.random.default_rng(0), SAME_POINTS[name]
    body = body.encode() if isinstance(body, str) else body
    for start in rng.integers(len(body), size=20):
        damaged = body[:start] + rng.bytes(1) + body[start + rng.choice([1, 1, 5, len(body)]) :]
        try:
            assert read_points(file(name, damaged)).points.ndim == 2
        except FileError as error:
            assert str(error)
