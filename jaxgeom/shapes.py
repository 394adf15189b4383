"""The axes of one problem's arrays, read from the annotations of the tuples that hold them.

A field such as `points: Annotated[Matrix, "n d"]` has two axes of its own. Any before them are
batch axes. A field without such a note is a scalar.
"""

import functools
import typing
from typing import Any, NamedTuple, TypeAlias

# A pytree of arrays, which has no static type.
Tree: TypeAlias = Any
# A prefix of such a tree, with the number of each array's own axes in its place.
Ranks: TypeAlias = Any


class Shared(NamedTuple):
    """A tree without batch axes, which every problem of a batch gets whole."""

    value: Tree


@functools.cache
def _axes(kind: Any) -> dict[str, list[str]]:
    hints = typing.get_type_hints(kind, include_extras=True)
    return {name: getattr(hint, "__metadata__", [""])[0].split() for name, hint in hints.items()}


@functools.cache
def _ranks(kind: Any) -> Ranks:
    return kind(**{name: len(axes) for name, axes in _axes(kind).items()})


@functools.cache
def _per_row(kind: Any) -> frozenset[str]:
    axes = _axes(kind)
    return frozenset(name for name in axes if axes[name][:1] == axes[kind._fields[0]][:1])


def ranks_of(*tuples: Any) -> Ranks:
    """For each of these annotated tuples, one of its type that holds the ranks."""
    return tuple([_ranks(value.__class__) for value in tuples])


def per_row(data: Any) -> frozenset[str]:
    """The fields that have an entry for each row of the first field, the problem's matrix."""
    return _per_row(data.__class__)


def axes_of(data: Any) -> dict[str, list[str]]:
    """The names of each field's own axes."""
    return _axes(data.__class__)


def has_batch(data: Any) -> bool:
    """Whether any array of an annotated tuple has axes before its own."""
    pairs = zip(data, _ranks(data.__class__), strict=True)
    return any(len(getattr(value, "shape", ())) > rank for value, rank in pairs)
