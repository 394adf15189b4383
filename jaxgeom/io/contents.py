"""What readers return, how they fail, and the limits that they keep."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

MAX_TEXT_BYTES = 2**28  # text, JSON and meshes
MAX_ARRAY_BYTES = 2**34  # one array in memory
MAX_DIMENSION = 100_000
MAX_NESTING = 32
MAX_XML_NESTING = 100
MAX_TOKEN = 10_000

# The pattern of a number's digits and point. It never backtracks, so a long token stays cheap.
MANTISSA = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)"

DEGREES = "deg"
SKIP_ADVICE = "; --skip-missing (skip_missing=True) drops such rows"

Arrays = dict[str, np.ndarray]
ARRAY_NAMES = {"points": ("points",), "polyhedron": ("A", "b", "A_eq", "b_eq")}


class FileError(ValueError):
    """A file that cannot be read without a guess. The message names the place and the cause."""


@contextlib.contextmanager
def damage(name: str) -> Iterator[None]:
    """Around a format's library, which may report a damaged file by any exception."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (FileError, ImportError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in a library written in Rust is no Exception
        cause = f"{type(error).__name__}: {str(error)[:120]}"
        raise FileError(f"not a valid {name} file ({cause})") from None


@dataclasses.dataclass(frozen=True)
class Choices:
    """What the user said about a file."""

    columns: Sequence[str | int] | None = None
    group_by: str | int | None = None
    header: bool | None = None
    decimal: str | None = None
    skip_missing: bool = False
    geographic: bool = False


@dataclasses.dataclass(frozen=True)
class Points:
    """The points of a file. It can be passed wherever an array can.

    Attributes:
      points: `(..., n, d)`. A group with fewer points than the largest repeats its first one.
      labels: the name of each group, after `group_by`.
      columns: the columns of a table that became coordinates.
      notes: what was skipped or assumed.
      unit: of the coordinates, if the file tells: `"deg"` for longitude and latitude, or a length
        such as `"mm"`.
    """

    points: np.ndarray
    labels: tuple[str, ...] | None = None
    columns: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    unit: str | None = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.points, dtype=dtype, copy=copy)


@dataclasses.dataclass(frozen=True)
class Polyhedron:
    """`A x <= b` and `A_eq x = b_eq`. A group with fewer rows is filled with `b = inf`.

    Attributes:
      A: `(..., m, d)`. From a model it is a SciPy sparse array, whose last `2 d` rows are the
        variables' upper and then lower bounds.
      b: `(..., m)`.
      A_eq: `(p, d)`, or None. From a model it is sparse too.
      b_eq: `(p,)`, or None.
      labels: the name of each group, after `group_by`.
      columns: the columns of a table that were used, or the names of a model's variables.
      notes: what was skipped or assumed.
    """

    A: Any
    b: np.ndarray
    A_eq: Any = None
    b_eq: np.ndarray | None = None
    labels: tuple[str, ...] | None = None
    columns: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()


def check_dimension(dim: int) -> None:
    if dim > MAX_DIMENSION:
        raise FileError(f"{dim:,} columns are more than the limit of {MAX_DIMENSION:,}")


def check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise FileError(f"{what} takes more than the limit of {limit / 2**20:,.0f} MiB")


def shown(text: str) -> str:
    """A cell or token, fit for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
