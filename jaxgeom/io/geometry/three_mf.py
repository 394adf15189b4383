"""3MF: the vertices of every instance in the build, whose parts may lie in several files."""

import collections
import dataclasses
import functools
import re
import urllib.parse
import zipfile
from typing import IO, NamedTuple

import numpy as np

from jaxgeom.io import markup
from jaxgeom.io.contents import MAX_ARRAY_BYTES, FileError, Points, check_size, damage, shown
from jaxgeom.io.geometry import slicers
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
_UNREAD = {
    "booleanshape": "Boolean shapes",
    "displacementmesh": "displacement meshes",
    "beamlattice": "beam lattices",
    "levelset": "level sets",
}
# The extensions that a file may require, since they leave its meshes as they are.
_HARMLESS = re.compile(r"/3dmanufacturing/(production|material|slice|trianglesets)/\d")

Namespaces = dict[str, str]  # by the attribute that declares them


class _Instance(NamedTuple):
    path: str
    object_id: str
    transform: np.ndarray  # (4, 3): it acts on rows, and its last row is the shift


@dataclasses.dataclass
class _Object:
    coordinates: list[float] = dataclasses.field(default_factory=list)
    instances: list[_Instance] = dataclasses.field(default_factory=list)
    unread: str | None = None
    triangles: list[list[int]] | None = None  # kept only if some are not printed

    def leave_out(self, parts: list[slicers.Part]) -> None:
        if self.triangles:
            printed = np.ones(len(self.triangles), bool)
            for span in (part.triangles for part in parts if part.triangles and not part.printed):
                printed[span.start : span.stop] = False
            used = np.unique(np.array(self.triangles)[printed])
            self.coordinates = np.reshape(self.coordinates, (-1, 3))[used].ravel().tolist()
        # Two components may share a mesh, and then their order tells which is which.
        fates = collections.defaultdict[str | None, list[bool]](list)
        for part in reversed(parts):
            fates[None if part.triangles else part.object_id].append(part.printed)
        self.instances = [i for i in self.instances if (fates[i.object_id] or [True]).pop()]


class _Model:
    """One XML file of the package. Its build is the object without an id."""

    def __init__(self, path: str, xml: IO[bytes], parts: dict[str, list[slicers.Part]]) -> None:
        self.path, self.unit, self.objects = path, "millimeter", {"": _Object()}
        self.current, self.parts, self.core = _Object(), parts, list[str | None]()
        markup.walk(xml, self.start, {})
        for name in parts.keys() & self.objects.keys():
            self.objects[name].leave_out(parts[name])

    def start(
        self, spaces: Namespaces | None, tag: str, values: dict[str, str]
    ) -> Namespaces | None:
        """Returns None for an element of another namespace, which is ignored with all it holds."""
        if spaces is None:
            return None
        if declared := [key for key in values if key.startswith("xmlns")]:
            spaces = spaces | {key: values[key] for key in declared}
        prefix, _, tag = tag.rpartition(":")
        space = spaces.get(f"xmlns:{prefix}" if prefix else "xmlns")
        self.core = self.core or [space]
        if tag in _UNREAD and "3dmanufacturing" in (space or ""):
            self.current.unread = _UNREAD[tag]
        if space not in self.core:
            return None
        if tag == "vertex":
            self.current.coordinates += float(values["x"]), float(values["y"]), float(values["z"])
        elif tag == "triangle" and self.current.triangles is not None:
            self.current.triangles.append([int(values[key]) for key in ("v1", "v2", "v3")])
        elif tag in ("component", "item"):
            # Some writers do not declare the prefix of the production extension.
            prefixes = (key[:-5] for key in values if key.endswith(":path"))
            ours = (p for p in prefixes if "production" in spaces.get(f"xmlns:{p}", "production"))
            path = next((values[f"{p}:path"] for p in ours), self.path)
            numbers = values.get("transform", "").split()
            transform = np.array(numbers, float).reshape(4, 3) if numbers else np.eye(4, 3)
            holder = self.objects[""] if tag == "item" else self.current
            holder.instances.append(_Instance(_plain(path), values["objectid"], transform))
        elif tag == "object":
            self.current = self.objects[values["id"]] = _Object()
            self.current.triangles = [] if values["id"] in self.parts else None
            if any(key.endswith(":meshresolution") and values[key] == "lowres" for key in values):
                self.current.unread = "slices"
        elif tag == "model":
            self.unit = values.get("unit", self.unit)
            for name in values.get("requiredextensions", "").split():
                if not _HARMLESS.search(address := spaces.get(f"xmlns:{name}", name)):
                    name = shown(address.rpartition("3dmanufacturing/")[2])
                    raise FileError(f"the required 3MF extension {name} is not read")
        return spaces


def _plain(path: str) -> str:
    return urllib.parse.unquote(path).removeprefix("./").lstrip("/").lower()


def _root(archive: zipfile.ZipFile, members: dict[str, str]) -> str:
    """The file with the build, which the package's relationships name."""
    targets = []

    def start(_: None, tag: str, values: dict[str, str]) -> None:
        if values.get("Type", "/3dmodel").endswith("/3dmodel") and "Target" in values:
            targets.append(_plain(values["Target"]))

    if "_rels/.rels" in members:
        markup.walk(archive.open(members["_rels/.rels"]), start)
    return next((path for path in targets if path in members), "3d/3dmodel.model")


def read(source: Source) -> Points:
    source.check_archive("3MF")
    with damage("3MF"), zipfile.ZipFile(source.stream) as archive:
        members = {_plain(name): name for name in archive.namelist()}
        root, parts = _root(archive, members), dict[str, list[slicers.Part]]()
        for name in filter(slicers.SETTINGS.fullmatch, members):
            parts |= slicers.parts_by_object(archive.open(members[name]))
        if unprinted := sum(not part.printed for own in parts.values() for part in own):
            source.notes.append(
                f"left out what is not printed, such as modifiers: {unprinted:,} of the parts"
            )

        @functools.cache
        def model(path: str) -> _Model:
            if path not in members:
                raise FileError(f"a part cannot be read: the package has no file {shown(path)}")
            return _Model(path, archive.open(members[path]), parts if path == root else {})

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
            pieces = [np.reshape(own.coordinates, (-1, 3))]
            for other, other_id, transform in own.instances:
                units = model(other).unit, model(path).unit
                scale = 1 if units[0] == units[1] else _UNITS[units[0]][1] / _UNITS[units[1]][1]
                pieces.append(vertices(other, other_id) @ (scale * transform[:3]) + transform[3])
            return np.concatenate(pieces)

        check_size(24 * count(root, ""), MAX_ARRAY_BYTES, "the scene with all its instances")
        if not count(root, ""):
            raise FileError("the scene has no vertices")
        return Points(vertices(root, ""), unit=_UNITS.get(model(root).unit, (None,))[0])
