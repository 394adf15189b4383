"""glTF, through trimesh: the vertices of every instance, moved to their place."""

import base64
import io
import json
import os
import struct
import urllib.parse
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgeom.io.contents import (
    MAX_ARRAY_BYTES,
    MAX_TEXT_BYTES,
    FileError,
    Points,
    check_size,
    damage,
    shown,
)
from jaxgeom.io.geometry.meshes import using_trimesh
from jaxgeom.io.sources import Source

if TYPE_CHECKING:
    import trimesh

Json = dict[str, Any]

# trimesh would give zeros for the first three, and one instance for the last.
_UNREAD_EXTENSIONS = {
    "KHR_draco_mesh_compression",
    "EXT_meshopt_compression",
    "KHR_meshopt_compression",
    "EXT_mesh_gpu_instancing",
}


def _placed(scene: "trimesh.Scene") -> np.ndarray:
    scene.graph.repair_rigid = None  # or a scale within 1e-5 of 1 would be rounded to it
    nodes = [scene.graph[node] for node in scene.graph.nodes_geometry]
    parts = [(matrix, scene.geometry[name].vertices) for matrix, name in nodes]
    count = sum(len(vertices) for _, vertices in parts)
    check_size(24 * count, MAX_ARRAY_BYTES, "the scene with all its instances")
    if not count:
        raise FileError("the scene has no vertices")
    return np.concatenate([np.asarray(v, float) @ m[:3, :3].T + m[:3, 3] for m, v in parts])


def _chunks(raw: bytes) -> tuple[Json, bytes]:
    """The description and the binary chunk of a GLB file."""
    version, length, size = struct.unpack_from("<3I", raw, 4)
    if version != 2:
        raise FileError(f"the glTF {version} format is not read; convert the file to glTF 2")
    if length > len(raw):
        raise FileError(f"the header promises {length:,} bytes, and the file has {len(raw):,}")
    return json.loads(raw[20 : 20 + size]), raw[28 + size : length]


def _buffer(source: Source, uri: str, held: int) -> bytes:
    """Data within the file or in a file beside it. Nothing is fetched from anywhere else."""
    if uri.startswith("data:"):
        return base64.b64decode(uri.partition(",")[2])
    if source.folder is not None and ":" not in uri:
        folder = os.path.realpath(source.folder)
        path = os.path.realpath(os.path.join(folder, urllib.parse.unquote(uri)))
        if os.path.commonpath([folder, path]) == folder and os.path.isfile(path):
            check_size(held + os.path.getsize(path), MAX_TEXT_BYTES, "the scene")
            with open(path, "rb") as stream:
                return stream.read()
    raise FileError(f"the vertices are in {shown(uri)}, which is not a file in the same folder")


def _roots(tree: Json, notes: list[str]) -> list[int]:
    """The nodes of the default scene, or of all that have no parent if there is no scene."""
    nodes, scenes = tree.get("nodes", []), tree.get("scenes", [])
    children = [child for node in nodes for child in node.get("children", [])]
    roots = sorted(set(range(len(nodes))) - set(children))
    if scenes:
        roots = scenes[tree.get("scene", 0)].get("nodes", [])
    if len(scenes) > 1:
        notes.append(f"of {len(scenes)} scenes, the default one was read")
    if len({*children, *roots}) != len(children) + len(roots):
        raise FileError("not a valid glTF file: a node has several parents")
    return roots


def _positions(tree: Json, notes: list[str]) -> Json:
    """The scene with only its positions, as points, since trimesh skips fans and line strips."""
    if unread := _UNREAD_EXTENSIONS & {*tree.get("extensionsUsed", [])}:
        raise FileError(f"the glTF extension {min(unread)} is not read; export without it")
    accessors: dict[int, int] = {}
    meshes = []
    for mesh in tree.get("meshes", []):
        ids = [p["attributes"].get("POSITION") for p in mesh["primitives"]]
        ids = [accessors.setdefault(i, len(accessors)) for i in dict.fromkeys(ids) if i is not None]
        meshes.append({"primitives": [{"mode": 0, "attributes": {"POSITION": i}} for i in ids]})
    if tree.get("skins") or any(any(m.get("weights", [])) for m in tree.get("meshes", [])):
        notes.append("skins and morph targets were not applied")
    used = [dict(tree["accessors"][i]) for i in accessors]
    if any("sparse" in a or a.get("normalized") or "bufferView" not in a for a in used):
        raise FileError("sparse or normalized glTF positions are not read; export plain floats")
    check_size(24 * sum(a["count"] for a in used), MAX_ARRAY_BYTES, "the scene")
    views: list[Json] = []
    for accessor in used:
        # Each view is copied whole, so it is cut to the bytes that the accessor can reach.
        view, skip = tree["bufferViews"][accessor["bufferView"]], accessor.pop("byteOffset", 0)
        length = min(view["byteLength"] - skip, accessor["count"] * view.get("byteStride", 12))
        accessor["bufferView"] = len(views)
        views.append(view | {"byteOffset": view.get("byteOffset", 0) + skip, "byteLength": length})
    kept = ("children", "mesh", "matrix", "translation", "rotation", "scale")
    return {
        "asset": tree["asset"],
        "scenes": [{"nodes": _roots(tree, notes)}],
        "nodes": [{key: n[key] for key in kept if key in n} for n in tree.get("nodes", [])],
        "meshes": meshes,
        "accessors": used,
        "bufferViews": views,
    }


def read_gltf(source: Source) -> Points:
    with damage("glTF"):
        binary = source.raw.startswith(b"glTF")
        tree, chunk = _chunks(source.raw) if binary else (json.loads(source.text), b"")
        if not str(tree["asset"]["version"]).startswith("2"):
            raise FileError("the glTF 1 format is not read; convert the file to glTF 2")
        slim, buffers = _positions(tree, source.notes), dict[str, bytes]()
        needed = {view["buffer"] for view in slim["bufferViews"]}
        for i, buffer in enumerate(tree.get("buffers", [])):
            held = sum(map(len, buffers.values()))
            outside = i in needed and "uri" in buffer
            buffers[str(i)] = _buffer(source, buffer["uri"], held) if outside else b""
        buffers["0"] = buffers.get("0") or chunk
        slim["buffers"] = [{"uri": name} for name in buffers]
    with using_trimesh("glTF", "formats") as (library, _):
        stream = io.BytesIO(json.dumps(slim).encode())
        scene = library.load_scene(stream, file_type="gltf", resolver=buffers, process=False)
        return Points(_placed(scene), unit="m")
