"""The parts of a slicer's 3MF project that are not printed, such as modifiers."""

import collections
import dataclasses
import re
from typing import IO

from jaxgeom.io import markup

# PrusaSlicer and its forks have the first name, and Bambu Studio and OrcaSlicer the second.
SETTINGS = re.compile(r"metadata/(\w+_model|model_settings)\.config")
_UNPRINTED = re.compile(r"(?i)modifier|negative|blocker|enforcer|seam")


@dataclasses.dataclass
class Part:
    """Of an object: a range of its triangles, or else one of its components."""

    triangles: range | None
    object_id: str | None
    printed: bool


def parts_by_object(settings: IO[bytes]) -> dict[str, list[Part]]:
    found = collections.defaultdict[str, list[Part]](list)

    def start(outer: object, tag: str, values: dict[str, str]) -> object:
        if tag == "object":
            return found[values["id"]]
        if tag in ("volume", "part") and isinstance(outer, list):
            span = None
            if "firstid" in values:
                span = range(int(values["firstid"]), int(values["lastid"]) + 1)
            printed = not _UNPRINTED.search(values.get("subtype", ""))
            outer.append(Part(span, values.get("id"), printed))
            return outer[-1]
        if tag == "metadata" and isinstance(outer, Part):
            key, value = values.get("key"), values.get("value", "")
            if (key, value) == ("modifier", "1") or (
                key == "volume_type" and _UNPRINTED.search(value)
            ):
                outer.printed = False
        return None

    markup.walk(settings, start)
    return {name: parts for name, parts in found.items() if not all(p.printed for p in parts)}
