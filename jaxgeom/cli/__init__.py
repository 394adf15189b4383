"""The command line's arguments. Nothing here imports JAX, so that --help is quick."""

import argparse
import math
import os
import sys
from collections.abc import Sequence

from jaxgeom import __version__

_EPILOG = """exit status: 0 if every answer is proved (OPTIMAL, EMPTY, UNBOUNDED), 1 if one is not,
2 if an input was unusable or an output could not be written"""


def _tolerance(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a finite number, at least 0; got {text!r}")


def _add_options(parser: argparse.ArgumentParser, formats: str) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help=f"{formats}; - reads standard input")
    add("--shape", default="ball", choices=("ball", "ellipsoid"))
    add("--method", default="auto", choices=("auto", "exact", "accelerated", "saddle"))
    add("--rtol", type=_tolerance, help="the gap allowed, relative to the radius")
    add("--json", action="store_true", help="print one JSON object per problem and line")
    add("--output", metavar="FILE", help="also write the results to .json, .csv or .npz")
    add("--plot", metavar="FILE", help="draw one problem to .png, .svg or .pdf")
    add = parser.add_argument_group("tables").add_argument
    add("--columns", metavar="LIST", help="the columns to use, such as x,y,z or 2,3,4 (from 1)")
    add("--group-by", metavar="COLUMN", help="solve one ball per label in this column")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row is names")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxgeom",
        description="Enclosing and inscribed balls and ellipsoids, with proofs.",
        epilog=_EPILOG,
    )
    parser.add_argument("--version", action="version", version=f"jaxgeom {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    enclose, inscribe = (
        commands.add_parser(
            name, help=text, description=f"Finds {text}.", epilog=_EPILOG, allow_abbrev=False
        )
        for name, text in (
            ("enclose", "the smallest ball around points"),
            ("inscribe", "the largest ball inside A x <= b"),
        )
    )
    _add_options(
        enclose,
        "a table (text, xlsx, Parquet), JSON, GeoJSON, .npy, .npz, a point cloud (XYZ, PTS, PCD, "
        "LAS, LAZ), a mesh (OBJ, OFF, PLY, STL, glTF, GLB, 3MF) or .ext",
    )
    _add_options(
        inscribe,
        ".ine, .npz, JSON, a table or .npy whose last column is b, a linear program (MPS, LP) or "
        "a flux model (COBRA JSON, SBML, .mat)",
    )
    inscribe.add_argument(
        "--relative",
        action="store_true",
        help="for a flat polyhedron, the ball within its affine hull",
    )
    enclose.add_argument(
        "--geographic",
        action="store_true",
        help="read longitude and latitude in degrees, and find the circle on the globe in metres",
    )
    enclose.add_argument(
        "--skip-missing", action="store_true", help="drop and count rows with a missing coordinate"
    )
    enclose.set_defaults(relative=False)
    inscribe.set_defaults(geographic=False, skip_missing=False)
    return parser


def _check_targets(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    """Refuses before the work what could not be written after it."""
    targets = (
        ("--output", args.output, (".json", ".csv", ".npz")),
        ("--plot", args.plot, (".png", ".svg", ".pdf")),
    )
    for flag, path, suffixes in targets:
        if path is None:
            continue
        if not path.lower().endswith(suffixes):
            parser.error(f"{flag} must end in {', '.join(suffixes)}; got {path!r}")
        if not os.path.isdir(os.path.dirname(path) or "."):
            parser.error(f"{flag}: the folder of {path!r} does not exist")
        if any(os.path.realpath(path) == os.path.realpath(file) for file in args.files):
            parser.error(f"{flag} would overwrite the input {path!r}")
    if args.plot and len(args.files) > 1:
        parser.error("--plot draws one file")


def discard_output() -> None:
    """Or Python would fail again when it flushes standard output at the end."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    args = parser.parse_args(argv)
    _check_targets(parser, args)
    if args.geographic and args.method not in ("auto", "exact"):
        parser.error(f"--geographic is solved exactly; leave out --method {args.method}")
    if args.shape == "ellipsoid" and (args.geographic or args.method not in ("auto", "exact")):
        parser.error("--shape ellipsoid does not go with --method or --geographic")
    try:
        # Only now is JAX imported, so that --help and a mistyped flag are answered at once.
        from jaxgeom.cli import commands

        return commands.run(args)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        discard_output()
        return 141
