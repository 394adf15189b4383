"""What `jaxgeom enclose` and `jaxgeom inscribe` do."""

import argparse
import contextlib
import io
import json
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

import jaxgeom as jg
from jaxgeom.cli import cache, discard_output, globe, progress
from jaxgeom.extras import require
from jaxgeom.io import Points, Polyhedron, files, numpy_files, results
from jaxgeom.io.contents import DEGREES
from jaxgeom.io.results import Record
from jaxgeom.result import Status

STREAM_BYTES = 2**28  # a larger .npy table is read in blocks
_PROVED = ("OPTIMAL", "EMPTY", "UNBOUNDED")
_UNUSABLE = (ValueError, TypeError, OSError, MemoryError, ImportError, jax.errors.JaxRuntimeError)


def _is_exact_ball(args: argparse.Namespace) -> bool:
    return args.shape == "ball" and args.method in ("auto", "exact")


def _streams(path: str, args: argparse.Namespace) -> bool:
    needs_all = ("plot", "group_by", "relative", "columns", "geographic", "skip_missing")
    plain = _is_exact_ball(args) and not any(getattr(args, name) for name in needs_all)
    large = (
        path.lower().endswith(".npy")
        and os.path.isfile(path)
        and os.path.getsize(path) > STREAM_BYTES
    )
    return plain and large and len(numpy_files.file_header(path).shape) == 2


def _solve_in_blocks(path: str, args: argparse.Namespace) -> Any:
    count, passes = numpy_files.file_header(path).shape[0], 0

    def blocks() -> Iterator[Any]:
        nonlocal passes
        passes += 1
        title = f"{path}, pass {passes}"
        with tqdm(
            desc=title, total=count, unit="row", unit_scale=True, leave=False, disable=None
        ) as bar:
            for block in numpy_files.blocks(path):
                yield block if args.command == "enclose" else (block[:, :-1], block[:, -1])
                bar.update(len(block))

    solver = (
        jg.streaming.min_enclosing_ball
        if args.command == "enclose"
        else jg.streaming.max_inscribed_ball
    )
    return solver(blocks, rtol=args.rtol)


def _as_segments(ids: np.ndarray | None, args: argparse.Namespace) -> bool:
    """Whether groups are solved as they are. Other options need a batch of one size."""
    return ids is not None and _is_exact_ball(args) and not (args.geographic or args.relative)


def _enclose(points: Points, ids: Any, args: argparse.Namespace) -> tuple[Points, Any]:
    if _as_segments(ids, args):
        return points, jg.segment_enclosing_ball(points.points, ids, rtol=args.rtol)
    points = files.as_batch(points, ids)
    if args.geographic:
        cap = jg.min_enclosing_cap(globe.directions(points.points), rtol=args.rtol)
        return points, globe.circle(cap)
    if args.shape == "ellipsoid":
        return points, jg.min_enclosing_ellipsoid(points.points, rtol=args.rtol)
    return points, jg.min_enclosing_ball(points.points, method=args.method, rtol=args.rtol)


def _inscribe(p: Polyhedron, ids: Any, args: argparse.Namespace) -> tuple[Polyhedron, Any]:
    if _as_segments(ids, args):
        return p, jg.segment_inscribed_ball(p.A, p.b, ids, rtol=args.rtol)
    p = files.as_batch(p, ids)
    options = {"A_eq": p.A_eq, "b_eq": p.b_eq, "relative": args.relative, "rtol": args.rtol}
    if args.shape == "ellipsoid":
        return p, jg.max_inscribed_ellipsoid(p.A, p.b, **options)
    return p, jg.max_inscribed_ball(p.A, p.b, method=args.method, **options)


def _solve(path: str, args: argparse.Namespace) -> tuple[Points | Polyhedron | None, Any]:
    if _streams(path, args):
        return None, _solve_in_blocks(path, args)
    flags = {"skip_missing": args.skip_missing, "geographic": args.geographic}
    choices = files.choices_of(args.columns, args.group_by, args.header, args.decimal, **flags)
    with progress.working(path):
        if args.command == "enclose":
            return _enclose(*files.points_by_row(path, choices), args)
        return _inscribe(*files.polyhedron_by_row(path, choices), args)


def _is_model(polyhedron: Polyhedron) -> bool:
    return not isinstance(polyhedron.A, np.ndarray)


def _units(
    contents: Points | Polyhedron | None, args: argparse.Namespace
) -> tuple[str | None, str | None]:
    """Of the radius and of the centre, where the file tells."""
    unit = contents.unit if isinstance(contents, Points) else None
    return "m" if args.geographic else unit, unit


def _records(
    path: str,
    ball: Any,
    labels: tuple[str, ...] | None,
    units: tuple[str | None, str | None],
    names: tuple[str, ...] | None,
) -> list[Record]:
    return [
        Record(
            path,
            labels[index[0]] if labels else ",".join(map(str, index)) or None,
            Status(ball.status[index]).name,
            float(ball.radius[index]),
            (ball.center[index] + 0.0).tolist(),
            float(ball.bound[index]),
            int(ball.steps[index]),
            *units,
            names,
            (ball.matrix[index] + 0.0).tolist() if hasattr(ball, "matrix") else None,
        )
        for index in np.ndindex(ball.status.shape)
    ]


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _readable(record: Record) -> str:
    names = [f"{_printable(name)}=" for name in record.names or ()][:8] or [""] * 8
    center = " ".join(f"{n}{value:.12g}" for n, value in zip(names, record.center, strict=False))
    if len(record.center) > 8:
        center += f" ... ({len(record.center)} coordinates; --json prints all)"
    name = record.file if record.label is None else f"{record.file} [{record.label}]"
    unit = f" {record.unit}" if record.unit else ""
    if record.unit != record.coordinate_unit:
        center += " (longitude, latitude)"
    matrix = ""
    if record.matrix is not None:
        rows = [" ".join(f"{value:.12g}" for value in row) for row in record.matrix]
        shown = rows if len(rows) <= 8 else [f"{len(rows)} x {len(rows)}; --json prints it"]
        matrix = "  matrix  " + "\n          ".join(shown) + "\n"
    return (
        f"{_printable(name)}: {record.status}\n  radius  {record.radius:.12g}{unit}\n"
        f"  center  {center}\n{matrix}  bound   {record.bound:.12g}{unit}\n  steps   {record.steps}"
    )


def _tell(path: str, message: object) -> None:
    if isinstance(message, OSError) and message.strerror:
        message = message.strerror
    if isinstance(message, MemoryError) and not str(message):
        message = "the memory ran out; free some, or solve a smaller problem"
    with contextlib.suppress(OSError):  # there is nowhere left to say so
        print(_printable(f"jaxgeom: {path}: {message}"), file=sys.stderr)


def _printed(lines: Iterable[str]) -> bool:
    """False if standard output fails. The work goes on, since --output may still take it."""
    try:
        for line in lines:
            print(line)
        print(end="", flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        _tell("standard output", error)
        discard_output()
        return False
    return True


def _draw(contents: Points | Polyhedron, ball: Any, args: argparse.Namespace) -> None:
    if ball.status.ndim:
        raise ValueError(f"--plot draws one problem, and the file holds {ball.status.size}")
    if isinstance(contents, Points):
        points = contents.points
        if args.geographic and ball.status != Status.INVALID:
            ball, points = ball._replace(center=np.zeros(2)), globe.map_around(ball.center, points)
        jg.plot(ball, points, path=args.plot)
        return
    A, b, A_eq, mask = contents.A, contents.b, contents.A_eq, None
    if args.relative:
        mask = ~jg.affine_hull(A, b, A_eq=A_eq, b_eq=contents.b_eq).tight
    if _is_model(contents):
        A, A_eq = A.toarray(), A_eq.toarray()
    if mask is not None:
        A_eq = A[~mask] if A_eq is None else np.concatenate([A_eq, A[~mask]])
    jg.plot(ball, A, b, A_eq=A_eq, mask=mask, path=args.plot)


def _one_file(path: str, args: argparse.Namespace, records: list[Record]) -> int:
    """Reports on a file, adds its answers to `records`, and returns its exit status."""
    try:
        if args.plot:
            require("matplotlib.figure", "plot")
        with warnings.catch_warnings(record=True) as caught:
            contents, ball = _solve(path, args)
    except _UNUSABLE as error:
        _tell(path, error)
        return 2
    names = contents.columns if isinstance(contents, Polyhedron) and _is_model(contents) else None
    if contents and contents.columns and not names:
        more = f" and {len(contents.columns) - 20} more" if len(contents.columns) > 20 else ""
        _tell(path, f"columns used: {', '.join(contents.columns[:20])}{more}")
    said = [w.message for w in caught if not cache.heals(str(w.message))]
    for note in (*(contents.notes if contents else ()), *said):
        _tell(path, note)
    units = _units(contents, args)
    if units[0] == DEGREES and args.shape == "ball":
        _tell(path, "this is a flat circle in degrees; --geographic gives the one on the globe")
    if args.geographic and (ball.status == Status.UNBOUNDED).any():
        _tell(path, "UNBOUNDED: no circle smaller than a hemisphere holds the points")
    if args.command == "inscribe" and not args.relative and np.any(ball.ok & (ball.radius == 0)):
        _tell(path, "the polyhedron is flat; --relative solves it within its affine hull")
    found = _records(path, ball, contents.labels if contents else None, units, names)
    records += found
    code = 0 if all(record.status in _PROVED for record in found) else 1
    if not _printed(json.dumps(r.as_json()) if args.json else _readable(r) for r in found):
        code = 2
    if any(record.status == "INVALID" for record in found):
        gaps = args.command == "enclose" and not args.skip_missing
        advice = "; --skip-missing drops the rows with NaN" if gaps else ""
        _tell(path, "the data hold NaN or an infinity" + advice)
        code = 2
    try:
        if args.plot and contents:
            _draw(contents, ball, args)
    except _UNUSABLE as error:
        _tell(args.plot, error)
        return 2
    return code


def run(args: argparse.Namespace) -> int:
    cache.enable()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    records: list[Record] = []
    code = max(_one_file(path, args, records) for path in args.files)
    try:
        if args.output and (records or code == 0):
            results.write(args.output, records)
    except OSError as error:
        _tell(args.output, error)
        return 2
    return code
