"""The two public readers: from a path to points, or to a polyhedron."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxgeom.io import formats, sources
from jaxgeom.io.contents import (
    DEGREES,
    Arrays,
    Choices,
    FileError,
    Points,
    Polyhedron,
    check_dimension,
)
from jaxgeom.io.tables import columns as table_columns
from jaxgeom.io.tables import numbers
from jaxgeom.io.tables.columns import Selection
from jaxgeom.io.tables.table import Table


def choices_of(
    columns: Sequence[str | int] | str | None,
    group_by: str | int | None,
    header: bool | None,
    decimal: str | None,
    **flags: bool,
) -> Choices:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}")
    if isinstance(columns, str):
        columns = [name.strip() for name in columns.split(",")]
    return Choices(columns, group_by, header, decimal, **flags)


def _missing(names: str, notes: list[str]) -> FileError:
    return FileError("; ".join([f"expected {names}", *notes]))


def _on_globe(found: Selection, notes: list[str]) -> Selection:
    """Checks that the two coordinates can be longitude and latitude in degrees."""
    if found.unit not in (None, DEGREES):
        raise FileError(f"the file's unit is {found.unit}, not degrees of longitude and latitude")
    if found.values.shape[-1] != 2:
        raise FileError(
            f"expected longitude and latitude, and found {found.values.shape[-1]} coordinates; "
            "name the two with --columns, longitude first"
        )
    for axis, (name, limit) in enumerate((("longitude", 360), ("latitude", 90))):
        angles = found.values[..., axis]
        if (beyond := angles[np.isfinite(angles) & (np.abs(angles) > limit)]).size:
            raise FileError(
                f"{beyond[0]:.12g} is no {name} in degrees, which is at most {limit}; "
                "if the columns are in another order, give --columns with longitude first"
            )
    if found.unit is None:
        first, second = found.columns or ("1", "2")
        notes.append(f"column {first} was read as longitude, and column {second} as latitude")
    return found._replace(unit=DEGREES)


def read_points(
    source: sources.Path,
    *,
    columns: Sequence[str | int] | str | None = None,
    group_by: str | int | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    skip_missing: bool = False,
    geographic: bool = False,
) -> Points:
    """Reads a table, an array, a point cloud, a mesh, GeoJSON or a V-representation.

    Args:
      source: a path, or `"-"` for standard input.
      columns: the coordinates, by name or by number from 1. By default `x`, `y` and `z`, or else
        longitude and latitude, or else the columns of numbers that are no ids or colours.
      group_by: a column of labels. The result is then a batch, with one problem per label.
      header: whether a table starts with names, where that is ambiguous.
      decimal: `"."` or `","`, where that is ambiguous.
      skip_missing: drop the rows with a missing coordinate, and count them in `notes`.
      geographic: return longitude and latitude in degrees, in this order, or refuse the file.

    Returns:
      `Points`, which can be passed to a solver as it is.

    Raises:
      FileError: the file is damaged, ambiguous, past a limit or in a format that is not read.
      ImportError: the format's library is missing. The message says how to install it.

    Examples:
      >>> sensors = read_points("examples/sensors.csv")
      >>> sensors.points.shape, sensors.columns
      ((6, 3), ('x', 'y', 'z'))
    """
    choices = choices_of(
        columns, group_by, header, decimal, skip_missing=skip_missing, geographic=geographic
    )
    return as_batch(*points_by_row(source, choices))


def points_by_row(source: sources.Path, choices: Choices) -> tuple[Points, np.ndarray | None]:
    """The points as the file has them, and the number of each one's label if they are grouped."""
    with sources.opened(source, "points", choices) as opened:
        contents, notes = formats.read(opened), opened.notes
    if isinstance(contents, Polyhedron):
        raise FileError("this is an H-representation or a model: a polyhedron, not points")
    if isinstance(contents, dict):
        if "points" not in contents:
            raise _missing("an array named 'points'", notes)
        contents = contents["points"]
    if isinstance(contents, Table):
        found = table_columns.select(contents, choices, True, notes)
    else:
        found = table_columns.select_from_array(np.asarray(contents), choices, notes)
        found = found._replace(unit=contents.unit) if isinstance(contents, Points) else found
    if choices.geographic:
        found = _on_globe(found, notes)
    labels, ids = table_columns.numbered(found.groups) if found.groups else (None, None)
    return Points(found.values, labels, found.columns, tuple(notes), found.unit), ids


def as_batch(contents: Any, ids: np.ndarray | None) -> Any:
    """Grouped rows as problems of one size."""
    if ids is None:
        return contents
    if isinstance(contents, Points):
        return dataclasses.replace(contents, points=table_columns.stacked(contents.points, ids)[0])
    given = np.c_[contents.A, contents.b]
    rows = given.astype(float)  # to hold infinities, so the solver will see no integers
    numbers.check_integers(rows, lambda: given, False, ids)
    rows, repeats = table_columns.stacked(rows, ids)
    return dataclasses.replace(
        contents, A=rows[..., :-1], b=np.where(repeats, np.inf, rows[..., -1])
    )


def _from_names(arrays: Arrays, notes: list[str]) -> Polyhedron:
    if not {"A", "b"} <= set(arrays):
        raise _missing("arrays named 'A' and 'b'", notes)
    if ("A_eq" in arrays) != ("b_eq" in arrays):
        raise FileError("A_eq and b_eq must be given together")
    dim = max(
        arrays[name].shape[-1] if arrays[name].ndim else 0 for name in {"A", "A_eq"} & set(arrays)
    )
    check_dimension(dim)
    for rows, targets in (("A", "b"), ("A_eq", "b_eq")):
        if rows in arrays:
            A, b = arrays[rows], arrays[targets]
            A = arrays[rows] = A.reshape(0, dim) if A.shape == (0,) else A
            if A.ndim == 2 and b.shape == (len(A), 1) and len(A) > 1:
                b = arrays[targets] = b[:, 0]
            if A.ndim < 2 or A.shape[-1] != dim or b.shape[-1:] != A.shape[-2:-1]:
                raise FileError(
                    f"{rows} of shape {A.shape} does not go with "
                    f"{targets} of shape {b.shape} in {dim} dimensions"
                )
    return Polyhedron(
        arrays["A"], arrays["b"], arrays.get("A_eq"), arrays.get("b_eq"), notes=tuple(notes)
    )


def read_polyhedron(
    source: sources.Path,
    *,
    columns: Sequence[str | int] | str | None = None,
    group_by: str | int | None = None,
    header: bool | None = None,
    decimal: str | None = None,
) -> Polyhedron:
    """Reads `.ine`, `.npz` or JSON with `A` and `b`, a table whose last column is `b`, or a model.

    A model is a linear program in MPS or LP, or a flux model in COBRA JSON, SBML or `.mat`. The
    errors are those of `read_points`.

    Args:
      source: a path, or `"-"` for standard input.
      columns: the columns of a table to use, by name or by number from 1. The last is `b`.
      group_by: as in `read_points`.
      header: as in `read_points`.
      decimal: as in `read_points`.

    Returns:
      A `Polyhedron`. Its `notes` say what was skipped or assumed.

    Examples:
      >>> model = read_polyhedron("examples/fermenter.lp")
      >>> model.A.shape, model.A_eq.shape, model.columns[0]
      ((17, 8), (4, 8), 'uptake')
    """
    return as_batch(*polyhedron_by_row(source, choices_of(columns, group_by, header, decimal)))


def polyhedron_by_row(
    source: sources.Path, choices: Choices
) -> tuple[Polyhedron, np.ndarray | None]:
    """As `points_by_row`."""
    with sources.opened(source, "polyhedron", choices) as opened:
        contents, notes = formats.read(opened), opened.notes
    if isinstance(contents, Points):
        raise FileError("this file holds vertices, not the inequalities of a polyhedron")
    if isinstance(contents, dict | Polyhedron):
        if choices.columns is not None or choices.group_by is not None:
            raise FileError("columns can be chosen and grouped only in a table")
        return _from_names(contents, notes) if isinstance(contents, dict) else contents, None
    if isinstance(contents, Table):
        found = table_columns.select(contents, choices, False, notes)
    else:
        found = table_columns.select_from_array(contents, choices, notes)
    if found.values.shape[-1] < 2:
        raise FileError("a polyhedron needs at least two columns: those of A, then b")
    labels, ids = table_columns.numbered(found.groups) if found.groups else (None, None)
    A, b = found.values[..., :-1], found.values[..., -1]
    return Polyhedron(A, b, None, None, labels, found.columns, tuple(notes)), ids
