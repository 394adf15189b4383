"""Point clouds: XYZ and PTS text, PCD through pypcd4, and LAS and LAZ through laspy."""

import io
import re
import struct

import numpy as np

from jaxgeom.extras import require
from jaxgeom.io.contents import (
    MAX_ARRAY_BYTES,
    MAX_TEXT_BYTES,
    FileError,
    check_dimension,
    check_size,
    damage,
)
from jaxgeom.io.sources import Source
from jaxgeom.io.tables import layout
from jaxgeom.io.tables.table import Numbers, Table

_CHUNK_BYTES = 2**26
_PCD_KEYS = ("FIELDS", "SIZE", "TYPE", "COUNT", "WIDTH", "HEIGHT", "POINTS", "DATA")


def read_xyz(source: Source) -> Table:
    return layout.read(source)._replace(layout="xyz")


def read_pts(source: Source) -> Table:
    """Scans that each start with their number of points, or facial landmarks between braces."""
    text = re.sub(r"(?m)^[ \t]*(version:.*|[{}][ \t]*)$|^[ \t]*n_points:", "", source.text)
    lines = text.split("\n")
    counts = {
        number: int(match[1])
        for number, line in enumerate(lines, 1)
        if len(line) < 40 and (match := re.fullmatch(r"\s*([0-9]+)[\s,;]*", line))
    }
    for number in counts:
        lines[number - 1] = ""
    table = layout.read_table("\n".join(lines), source.choices, False, source.notes)
    starts = np.searchsorted(table.lines, [*counts, len(lines) + 1])
    for (number, promised), found in zip(counts.items(), np.diff(starts), strict=True):
        if promised != found:
            raise FileError(f"line {number} promises {promised:,} points, but {found:,} follow")
    return table._replace(layout="xyz")


def _pcd_header(text: str) -> dict[str, list[str]]:
    """The entries, with the defaults that versions before 0.7 rely on."""
    lines = [line.split() for line in text.split("\n")]
    header = {words[0].upper(): words[1:] for words in lines if words}
    header.setdefault("FIELDS", header.get("COLUMNS", []))
    for key, default in (("SIZE", "4"), ("TYPE", "F"), ("COUNT", "1")):
        if len(header.setdefault(key, [default] * len(header["FIELDS"]))) != len(header["FIELDS"]):
            raise FileError(f"the PCD header needs one {key} for each of its FIELDS")
    if not {"x", "y"} <= {name.lower() for name in header["FIELDS"]}:
        raise FileError("the PCD header has no FIELDS x and y")
    if "POINTS" not in header:
        header["POINTS"] = [str(int(header["WIDTH"][0]) * int(header.get("HEIGHT", "1")[0]))]
    return header | {"WIDTH": header["POINTS"], "HEIGHT": ["1"]}


def _pcd_text(text: str, skip: int, header: dict[str, list[str]]) -> Table:
    """The digits are kept, where the declared float32 would round a surveyor's coordinates."""
    names = [
        name if count == "1" else f"{name}_{i}"
        for name, count in zip(header["FIELDS"], header["COUNT"], strict=True)
        for i in range(int(count))
    ]
    lines = enumerate(text.split("\n")[skip:], skip + 1)
    rows = [layout.Row(number, cells) for number, line in lines if (cells := line.split())]
    for row in rows:
        if len(row.cells) != len(names):
            raise FileError(f"line {row.line} has {len(row.cells)} values for {len(names)} fields")
    columns = list(zip(*(row.cells for row in rows), strict=True)) or [()] * len(names)
    return Table(names, columns, [row.line for row in rows], " ")


def _pcd_binary(body: bytes, header: dict[str, list[str]]) -> Table:
    pypcd4 = require("pypcd4", "formats")
    count = int(header["POINTS"][0])
    size = count * sum(
        int(a) * int(b) for a, b in zip(header["SIZE"], header["COUNT"], strict=True)
    )
    check_size(size, MAX_TEXT_BYTES, "the unpacked PCD data")
    held = len(body)
    if header["DATA"] != ["binary"] and count:
        packed, held = struct.unpack_from("<II", body)
        check_size(held, MAX_TEXT_BYTES, "the unpacked PCD data")
        if packed > len(body) - 8:
            raise FileError("the compressed PCD data are truncated")
    # Compressed fields follow each other whole, so a wrong count would mix them up.
    if held < size or (held != size and header["DATA"] != ["binary"] and count):
        raise FileError(f"the header promises {size:,} bytes of points, and there are {held:,}")
    # pypcd4 wants the entries of version 0.7, and names that are distinct words.
    plain = header | {"FIELDS": [f"f{i}" for i in range(len(header["FIELDS"]))]}
    top = "".join(f"{key} {' '.join(plain[key])}\n" for key in _PCD_KEYS)
    data = pypcd4.PointCloud.from_fileobj(io.BytesIO(top.encode() + body)).pc_data
    single = [i for i, repeats in enumerate(header["COUNT"]) if repeats == "1"]
    names = [header["FIELDS"][i] for i in single]
    columns = [Numbers(data[f"f{i}"]) for i in single]
    return Table(names, columns, range(1, len(data) + 1), counted_in="point")


def read_pcd(source: Source) -> Table:
    """A point with NaN is the format's mark for a ray that did not return."""
    binary = re.search(rb"(?m)^DATA[ \t]+binary.*\n", source.raw)
    text = source.raw[: binary.end()].decode("latin-1") if binary else source.text
    end = re.search(r"(?m)^[ \t]*DATA[ \t]+(ascii|binary|binary_compressed)\b.*", text)
    if end is None:
        raise FileError("not a valid PCD file: no line says DATA ascii or DATA binary")
    with damage("PCD"):
        header = _pcd_header(text[: end.end()])
        check_dimension(sum(abs(int(count)) for count in header["COUNT"]))
        if binary:
            table = _pcd_binary(source.raw[binary.end() :], header)
        else:
            table = _pcd_text(text, text.count("\n", 0, end.end()) + 1, header)
        promised = int(header["POINTS"][0])
    if promised != len(table.lines):
        raise FileError(f"the header promises {promised:,} points, but {len(table.lines):,} follow")
    return table._replace(layout="scan")


def _check_compression(header: bytes) -> None:
    """LASzip's record starts with the compressor, which was 1 before there were chunks."""
    record = re.search(rb"(?s)laszip encoded\0.\xbc\x56.{34}(..)", header)
    if record and record[1] == b"\1\0":
        raise FileError(
            "old LAZ, compressed point by point by LASzip 1, is not read; "
            "convert the file with laszip or PDAL"
        )


def _check_las_layout(source: Source) -> None:
    """Checks the counts for which laspy and lazrs would take memory or time on trust."""
    start, records, kind = struct.unpack_from("<IIB", source.head(105), 96)
    length = source.length
    if start > length or 54 * records > start:
        raise FileError("the LAS header promises more than the file holds")
    if kind & 0x80:
        _check_compression(source.head(start))
        source.stream.seek(start)
        (table,) = struct.unpack("<q", source.stream.read(8))
        if table == -1:  # a writer that could not seek puts it last
            source.stream.seek(length - 8)
            (table,) = struct.unpack("<q", source.stream.read(8))
        source.stream.seek(min(max(table, 0), length))
        entry = source.stream.read(8)
        if table < start or len(entry) < 8 or int.from_bytes(entry[4:], "little") > length:
            raise FileError("the LAZ file is truncated or damaged: its table of chunks is missing")
    source.stream.seek(0)


def read_las(source: Source) -> np.ndarray:
    laspy = require("laspy", "formats")
    with damage("LAS"):
        _check_las_layout(source)
        options = {"closefd": False, "read_evlrs": False, "laz_backend": laspy.LazBackend.Lazrs}
        with laspy.open(source.stream, **options) as reader:
            header = reader.header
            count, size = header.point_count, header.point_format.size
            check_size(24 * count, MAX_ARRAY_BYTES, "the array of points")
            if header.are_points_compressed:
                require("lazrs", "formats")
            elif header.offset_to_point_data + count * size > source.length:
                raise FileError(f"the header promises {count:,} points; the file is truncated")
            else:
                source.stream.seek(header.offset_to_point_data)
            chunks = reader.chunk_iterator(_CHUNK_BYTES // size)
            parts = [np.column_stack([chunk.x, chunk.y, chunk.z]) for chunk in chunks]
    return np.concatenate([np.zeros((0, 3)), *parts])
