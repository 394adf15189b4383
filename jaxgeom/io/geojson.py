"""GeoJSON: the positions of every geometry, as a table of longitude and latitude."""

import json
import re
from collections.abc import Iterator

from jaxgeom.io.contents import FileError, shown
from jaxgeom.io.sources import Source
from jaxgeom.io.tables.table import Table, cell_of

# How deep the positions lie in each geometry's coordinates.
_DEPTHS = {
    "Point": 0,
    "MultiPoint": 1,
    "LineString": 1,
    "MultiLineString": 2,
    "Polygon": 2,
    "MultiPolygon": 3,
}
_TYPES = (*_DEPTHS, "GeometryCollection", "Feature", "FeatureCollection")
_IN_DEGREES = re.compile(r"CRS:?(84|83|27)|\b(4326|4979|4269|4258|4283|4267|4674|4490|7844)\b")


def is_geojson(value: object) -> bool:
    """One object, or a list of them. A record whose `type` is "Point" is not enough."""
    first = value[0] if isinstance(value, list) and value else value
    members = {"coordinates", "geometries", "geometry", "features"}
    return isinstance(first, dict) and first.get("type") in _TYPES and bool(members & set(first))


def _list(value: object, what: str, place: str) -> list[object]:
    if not isinstance(value, list):
        raise FileError(f"{place}: expected a list of {what}, and found {shown(json.dumps(value))}")
    return value


def _positions(geometry: object, place: str) -> Iterator[list[object]]:
    if not isinstance(geometry, dict) or geometry.get("type") not in _TYPES[:-2]:
        raise FileError(f"{place}: {shown(json.dumps(geometry))} is no GeoJSON geometry")
    if geometry["type"] == "GeometryCollection":
        for part in _list(geometry.get("geometries"), "geometries", place):
            yield from _positions(part, place)
        return
    level = [geometry.get("coordinates")]
    for _ in range(_DEPTHS[geometry["type"]]):
        level = [item for items in level for item in _list(items, "positions", place)]
    for item in level:
        position = _list(item, "coordinates", place)
        if len(position) == 1:
            raise FileError(f"{place}: a position needs longitude and latitude")
        if position:
            yield position


def _features(value: object) -> Iterator[dict[str, object]]:
    for item in value if isinstance(value, list) else [value]:
        if not isinstance(item, dict) or item.get("type") not in _TYPES[-2:]:
            yield {"geometry": item}
        elif item["type"] == "Feature":
            yield item
        else:
            yield from _features(_list(item.get("features"), "features", "the collection"))


def _axes(value: object, source: Source) -> list[str]:
    """Files from before the standard may state a projected system."""
    system = json.dumps(value["crs"]) if isinstance(value, dict) and value.get("crs") else None
    if system is None or _IN_DEGREES.search(system):
        return ["longitude", "latitude"]
    if source.choices.geographic:
        raise FileError("the file's crs is not known to be in degrees; convert it to WGS 84")
    source.notes.append("the coordinates are those of the file's crs")
    return ["x", "y"]


def table(value: object, source: Source) -> Table:
    """The column to group by is the features' property of that name, or their `id`."""
    if source.kind == "polyhedron":
        raise FileError("GeoJSON holds points, not the rows of A x <= b")
    group = source.choices.group_by
    rows, lines, unlocated, heights = [], [], 0, False
    for number, feature in enumerate(_features(value), 1):
        geometry, properties = feature.get("geometry"), feature.get("properties")
        properties = {"id": feature.get("id")} | (
            properties if isinstance(properties, dict) else {}
        )
        label = cell_of(properties.get(str(group)))
        positions = [] if geometry is None else list(_positions(geometry, f"feature {number}"))
        rows += [(cell_of(position[0]), cell_of(position[1]), label) for position in positions]
        lines += [number] * len(positions)
        unlocated += not positions
        heights = heights or any(len(position) > 2 for position in positions)
    if not rows:
        raise FileError("the GeoJSON file holds no positions")
    if unlocated:
        source.notes.append(f"skipped {unlocated} feature(s) without a position")
    if heights:
        source.notes.append("heights were not used")
    names = _axes(value, source) + ([] if group is None else [str(group)])
    return Table(names, list(zip(*rows, strict=True))[: len(names)], lines, counted_in="feature")
