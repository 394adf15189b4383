"""The table from formats to their readers, and telling a file's format."""

import contextlib
import re
import zipfile
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgeom.io import ine, json_files, numpy_files
from jaxgeom.io.contents import Arrays, FileError, Points, Polyhedron
from jaxgeom.io.geometry import meshes, scans, scenes, three_mf
from jaxgeom.io.models import flux, lp, mps, sbml
from jaxgeom.io.sources import Source
from jaxgeom.io.tables import layout, sheets
from jaxgeom.io.tables.table import Table
from jaxgeom.io.text import glimpse

Contents = Table | np.ndarray | Arrays | Points | Polyhedron


class Format(NamedTuple):
    """A format with its reader, or else with what to convert it to.

    Attributes:
      signature: matches the start of such a file, or a member's name after "zip:".
      only_points: whether it cannot hold a polyhedron.
    """

    name: str
    suffixes: str
    signature: str | None
    read: Callable[[Source], Contents] | str
    only_points: bool = False


_MESH, _CLOUD, _MAP, _TABLE = "PLY, STL or GLB", "LAS, PLY or PCD", "GeoJSON or CSV", "CSV"
_COMMENTS = r"(?:\s*+#[^\n]*+\n)*+\s*+"
_ANY_LINE = r"(?:[^\n]*+\n)*?[ \t]*+"
_XML = r"\s*+(?:<[?!][^>]*+>\s*+)*+<"
_OBJ = (
    r"(?:\s*+(?:#|mtllib |usemtl |[ogs]\b)[^\n]*+\n)*+"
    r"\s*+v(?:[ \t]++[-+.0-9]\S*+){3}[^\n]*+\s*+(?:v[nt]?\s|f\s|#|$)"
)
_MPS = (
    r"(?:\s*+(?:\*|NAME|OBJSENSE|M[AI][XN])[^\n]*+\n)*+\s*+ROWS[ \t]*+(?:\$[^\n]*+)?\n\s*+[NLGE*]"
)
_LP = (
    r"(?i)(?:\s*+\\[^\n]*+\n)*+\s*+(?:min|max)(?:imi[sz]e|imum)?\s"
    rf"{_ANY_LINE}(?:subject to|such that|s\.?t\.?)\s"
)

# The first format whose signature matches is taken.
FORMATS = (
    Format(".npy", "npy", r"\x93NUMPY", numpy_files.read_npy),
    Format(".npz", "npz", r"zip:.*\.npy$", numpy_files.read_npz),
    Format("xlsx", "xlsx xlsm", r"zip:xl/workbook\.xml$", sheets.read_xlsx),
    Format("Parquet", "parquet pq", r"PAR1[\x00-\x08\x15-\x19]", sheets.read_parquet),
    Format("LAS", "las laz", r"LASF(?s:.{0,100})\x00", scans.read_las, True),
    Format("GLB", "glb", r"glTF.\x00", scenes.read_gltf, True),
    Format("3MF", "3mf", r"zip:(?i:.*\.model|3d/.*\.xml)$", three_mf.read, True),
    Format("PLY", "ply", r"\s*ply\s+(format|comment)", meshes.read_ply, True),
    Format("STL", "stl", r"(?i)\s*solid[^\n]*\n\s*(facet|endsolid)", meshes.read_stl, True),
    Format("PCD", "pcd", rf"{_COMMENTS}(VERSION.*\s+)?FIELDS .*\s+SIZE ", scans.read_pcd, True),
    Format("OFF", "off", rf"{_COMMENTS}(ST)?C?N?4?n?OFF\s*[0-9#B]", meshes.read_off, True),
    Format("PTS", "pts", r"\s*version:.*\s+n_points:", scans.read_pts, True),
    Format("XYZ", "xyz xyzn xyzi xyzrgb", None, scans.read_xyz, True),
    Format("glTF", "gltf", None, scenes.read_gltf, True),
    Format("JSON lines", "jsonl ndjson geojsonl geojsons", None, json_files.read_lines),
    Format("JSON", "json geojson", r"\s*+(\{|\[\s*+[\[{])", json_files.read),
    Format("cddlib", "ine ext", rf"{_ANY_LINE}begin[ \t]*\n", ine.read),
    Format("OBJ", "obj", _OBJ, meshes.read_obj, True),
    Format("MPS", "mps qps", _MPS, mps.read),
    Format("LP", "lp", _LP, lp.read),
    Format("SBML", "sbml", r"\s*+(?:<!--(?s:.*?)-->\s*+|<[?!][^>]*+>\s*+)*+<sbml", sbml.read),
    Format("MATLAB", "", r"MATLAB \d\.\d MAT-file", flux.read_mat),
    Format("E57", "e57", "ASTM-E57", _CLOUD),
    Format("PTX", "ptx", None, _CLOUD),
    Format("scanner project", "rcp rcs fls zfs rxp", None, _CLOUD),
    Format("Draco", "drc", r"DRACO[\x00-\x08]", _MESH),
    Format("FBX", "fbx", "Kaydara FBX|; FBX", _MESH),
    Format("COLLADA", "dae", f"{_XML}COLLADA", _MESH),
    Format("STEP", "step stp ifc", r"\s*ISO-10303-21", _MESH),
    Format("IGES", "iges igs", None, _MESH),
    Format("AutoCAD", "dxf dwg", r"\s*0\s+SECTION\s|AC10\d\d\x00", _MESH),
    Format("VTK", "vtk vtu vtp vts", f"# vtk DataFile|{_XML}VTKFile", _MESH),
    Format("Gmsh", "msh", r"\s*\$MeshFormat", _MESH),
    Format("Medit", "mesh meshb", r"\s*MeshVersionFormatted", _MESH),
    Format("VRML or X3D", "wrl vrml x3d", f"#VRML|{_XML}X3D", _MESH),
    Format("USD", "usd usda usdc usdz", "#usda|PXR-USDC", _MESH),
    Format("3D scene", "3ds 3dm blend skp amf", None, _MESH),
    Format("molecule", "pdb cif mol mol2 sdf gro", None, "XYZ"),
    Format("Shapefile", "shp shx dbf", r"\x00\x00\x27\x0a|zip:.*\.shp$", _MAP),
    Format("GeoPackage or SQLite", "gpkg sqlite", "SQLite format 3", _MAP),
    Format("FlatGeobuf", "fgb", r"fgb\x03", _MAP),
    Format("KML", "kml kmz", rf"{_XML}kml|zip:.*\.kml$", _MAP),
    Format("GPX", "gpx", f"{_XML}gpx", _MAP),
    Format("TopoJSON", "topojson", None, _MAP),
    Format("WKT", "wkt", r"(?i)\s*(multi)?(point|linestring|polygon) ?[zm]* ?\([ (]*-?\d", _MAP),
    Format("Esri grid", "", r"(?i)\s*ncols\s+\d+\s+nrows", "XYZ"),
    Format("Excel 97-2003 (.xls)", "", r"\xd0\xcf\x11\xe0", "xlsx or CSV"),
    Format("Excel binary (.xlsb)", "xlsb", r"zip:xl/workbook\.bin$", "xlsx or CSV"),
    Format("OpenDocument", "ods", r"zip:content\.xml$", "xlsx or CSV"),
    Format("Arrow or Feather", "arrow feather", r"ARROW1\x00|FEA1\x00", "Parquet"),
    Format("HDF5 or NetCDF", "h5 hdf5 nc", r"\x89HDF|CDF[\x01\x02\x05]", ".npz or CSV"),
    Format("pickle", "pkl pickle", r"\x80[\x02-\x05]", ".npz or CSV"),
    Format("R data", "rds rda rdata", None, _TABLE),
    Format("PDF", "pdf", r"%PDF-\d", _TABLE),
    Format("image", "png jpg jpeg tif tiff", r"\x89PNG|\xff\xd8\xff|II\*\x00|MM\x00\*", _TABLE),
    Format("XML or HTML", "xml html", rf"\s*<[?!]|{_XML}(?i:html|table)", _TABLE),
    Format("ZIP", "zip", r"PK(\x03\x04|\x05\x06)", "the plain file that it holds"),
    Format(
        "7z, RAR, tar or Zstandard",
        "7z rar tar tgz zst",
        r"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|(?s:.{257})ustar[ \x00]",
        "the plain file that it holds",
    ),
)
_BY_NAME = {entry.name: entry for entry in FORMATS}
_BY_SUFFIX = {suffix: entry for entry in FORMATS for suffix in entry.suffixes.split()}
_TEXT_TABLE = Format("table", "", None, layout.read)
_HEAD_BYTES = 2**16


def _by_content(source: Source) -> Format | None:
    raw = source.head(_HEAD_BYTES)
    if meshes.is_binary_stl(raw, source.length):
        return _BY_NAME["STL"]
    starts = [glimpse(raw)]
    if raw.startswith(b"PK"):
        with contextlib.suppress(zipfile.BadZipFile, ValueError, NotImplementedError, OSError):
            members = zipfile.ZipFile(source.stream).namelist()
            starts += [f"zip:{name}" for name in members[:10_000]]
    for entry in FORMATS:
        if entry.signature and any(re.match(entry.signature, start) for start in starts):
            return entry
    return None


def _format_of(source: Source) -> Format:
    """Content decides, because files get misnamed. The suffix serves where it tells more."""
    found, named = _by_content(source), _BY_SUFFIX.get(source.suffix)
    vague = found is None or found.name in ("JSON", "cddlib", "XML or HTML", "ZIP", "pickle")
    if named and named.name == "XYZ" and found:
        return found
    return (named if vague else None) or found or _TEXT_TABLE


def read(source: Source) -> Contents:
    entry = _format_of(source)
    if entry.signature and not source.length:
        raise FileError("the file is empty")
    if isinstance(entry.read, str):
        raise FileError(f"the {entry.name} format is not read; convert the file to {entry.read}")
    if entry.only_points and source.kind == "polyhedron":
        raise FileError(
            f"the {entry.name} format holds points or vertices, not the rows of A x <= b"
        )
    source.stream.seek(0)
    return entry.read(source)
