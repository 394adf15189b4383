"""3MF: the vertices of every instance in the build, whose parts may lie in several files."""

import dataclasses
import functools
import re
import urllib.parse
import zipfile
from typing import NamedTuple
from xml.parsers import expat

import numpy as np

from jaxgeom.io.contents import MAX_ARRAY_BYTES, FileError, Points, check_size, damage, shown
from jaxgeom.io.sources import Source

# The name in results, and the length in millimetres.
_UNITS = {
    "micron": ("um", 1e-3),
    "millimeter": ("mm", 1.0),
    "centimeter": ("cm", 10.0),
    "meter": ("m", 1e3),
    "inch": ("in", 25.4),
    "foot": ("ft", 304.8),
}
_UNREAD = {"booleanshape": "Boolean shapes", "displacementmesh": "displacement meshes"}


class _Instance(NamedTuple):
    path: str
    object_id: str
    transform: np.ndarray  # (4, 3): it acts on rows, and its last row is the shift


@dataclasses.dataclass
class _Object:
    coordinates: list[float] = dataclasses.field(default_factory=list)
    instances: list[_Instance] = dataclasses.field(default_factory=list)
    unread: str | None = None


class _Model:
    """One XML file of the package. Its build is the object without an id."""

    def __init__(self, path: str, text: bytes) -> None:
        self.path, self.unit, self.objects = path, "millimeter", {"": _Object()}
        self.current = _Object()
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EntityDeclHandler = self.start, self.refuse
        parser.Parse(text, True)

    def refuse(self, *_: object) -> None:
        raise FileError("the file defines XML entities, which are not expanded")

    def start(self, tag: str, values: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "vertex" and "z" in values:  # those of slices have no z
            self.current.coordinates += float(values["x"]), float(values["y"]), float(values["z"])
        elif tag in ("component", "item"):
            path = next((values[key] for key in values if key.endswith(":path")), self.path)
            numbers = values.get("transform", "").split()
            transform = np.array(numbers, float).reshape(4, 3) if numbers else np.eye(4, 3)
            holder = self.objects[""] if tag == "item" else self.current
            holder.instances.append(_Instance(_plain(path), values["objectid"], transform))
        elif tag == "object":
            self.current = self.objects[values["id"]] = _Object()
        elif tag == "model":
            self.unit = values.get("unit", self.unit)
        elif tag in _UNREAD:
            self.current.unread = _UNREAD[tag]


def _plain(path: str) -> str:
    return urllib.parse.unquote(path).lstrip("/").lower()


def _root(archive: zipfile.ZipFile, members: dict[str, str]) -> str:
    """The file with the build, which the package's relationships name."""
    links = archive.read(members["_rels/.rels"]).decode() if "_rels/.rels" in members else ""
    named = map(_plain, re.findall(r"""Target\s*=\s*["']([^"']*\.model)["']""", links))
    return next((path for path in named if path in members), "3d/3dmodel.model")


def read(source: Source) -> Points:
    source.check_archive("3MF")
    with damage("3MF"), zipfile.ZipFile(source.stream) as archive:
        members = {_plain(name): name for name in archive.namelist()}

        @functools.cache
        def model(path: str) -> _Model:
            if path not in members:
                raise FileError(f"a part cannot be read: the package has no file {shown(path)}")
            return _Model(path, archive.read(members[path]))

        def part(path: str, object_id: str) -> _Object:
            if (found := model(path).objects.get(object_id)) is None:
                raise FileError(f"a part cannot be read: there is no object {shown(object_id)}")
            if found.unread:
                raise FileError(f"3MF's {found.unread} are not read; export a plain mesh")
            return found

        @functools.cache
        def count(path: str, object_id: str) -> int:
            own = part(path, object_id)
            return len(own.coordinates) // 3 + sum(count(*other[:2]) for other in own.instances)

        @functools.cache
        def vertices(path: str, object_id: str) -> np.ndarray:
            own = part(path, object_id)
            parts = [np.reshape(own.coordinates, (-1, 3))]
            for other, other_id, transform in own.instances:
                units = model(other).unit, model(path).unit
                scale = 1 if units[0] == units[1] else _UNITS[units[0]][1] / _UNITS[units[1]][1]
                parts.append(vertices(other, other_id) @ (scale * transform[:3]) + transform[3])
            return np.concatenate(parts)

        root = _root(archive, members)
        check_size(24 * count(root, ""), MAX_ARRAY_BYTES, "the scene with all its instances")
        if not count(root, ""):
            raise FileError("the scene has no vertices")
        return Points(vertices(root, ""), unit=_UNITS.get(model(root).unit, (None,))[0])
