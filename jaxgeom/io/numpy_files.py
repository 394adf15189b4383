"""`.npy` and `.npz`. Headers are checked before memory is taken, and nothing is unpickled."""

import math
import os
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from jaxgeom.io.contents import MAX_ARRAY_BYTES, FileError, check_size

_BLOCK_BYTES = 2**24
_MOST_COMPRESSION = 1100  # deflate cannot do better


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype
    offset: int

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def header_of(stream: IO[bytes], length: int) -> Header:
    """Reads the header of an array of numbers from a stream that is `length` bytes long."""
    try:
        with warnings.catch_warnings(action="ignore"):
            old = npy.read_magic(stream) == (1, 0)
            fields = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    except (ValueError, SyntaxError, TypeError, RecursionError, tokenize.TokenError) as error:
        raise FileError(f"not a valid .npy array: {str(error)[:80]}") from None
    header = Header(*fields, stream.tell())
    if header.dtype.kind not in "fiub":
        raise FileError(f"the array holds {header.dtype}, not real numbers; nothing is unpickled")
    if min(header.shape, default=0) < 0 or header.size > length - header.offset:
        raise FileError(
            f"the file is truncated: its header promises shape {header.shape}, "
            f"{header.size:,} bytes, and it holds {length - header.offset:,}"
        )
    check_size(math.prod(max(size, 1) for size in header.shape), 2**46, "the shape")
    return header


def read_array(stream: IO[bytes], length: int) -> np.ndarray:
    header = header_of(stream, length)
    # An array without rows still stands for a batch of results.
    check_size(
        header.size or 64 * math.prod(max(n, 1) for n in header.shape), MAX_ARRAY_BYTES, "the array"
    )
    raw = stream.read(header.size)
    if len(raw) != header.size:
        raise FileError("the file is truncated")
    array = np.frombuffer(raw, header.dtype).reshape(
        header.shape, order="F" if header.fortran else "C"
    )
    return array.astype(header.dtype.newbyteorder("="), copy=False)


def read_archive(
    stream: IO[bytes], wanted: tuple[str, ...], notes: list[str]
) -> dict[str, np.ndarray]:
    """The arrays with the wanted names, or the only array under the first of them."""
    length = stream.seek(0, os.SEEK_END)
    try:
        with zipfile.ZipFile(stream) as archive:
            members = {
                m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")
            }
            if not members:
                raise FileError("the archive holds no arrays; save a spreadsheet as CSV")
            if len(members) == 1 and wanted[0] == "points":
                members = {"points": next(iter(members.values()))}
            if others := [name for name in members if name not in wanted]:
                notes.append(f"arrays not used: {', '.join(others[:20])}")
            arrays = {}
            for name in sorted(set(wanted) & set(members)):
                member = members[name]
                with archive.open(member) as inner:
                    arrays[name] = read_array(
                        inner, min(member.file_size, _MOST_COMPRESSION * length)
                    )
            return arrays
    except FileError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError) as error:
        raise FileError(f"not a valid .npz archive: {error}") from None


def file_header(path: str) -> Header:
    with open(path, "rb") as stream:
        return header_of(stream, os.fstat(stream.fileno()).st_size)


def blocks(path: str) -> Iterator[np.ndarray]:
    """The rows of a two-dimensional `.npy` file, a few megabytes at a time."""
    with open(path, "rb") as stream:
        (count, width), fortran, dtype, offset = header_of(
            stream, os.fstat(stream.fileno()).st_size
        )

        def entries(start: int, length: int) -> np.ndarray:
            stream.seek(offset + start * dtype.itemsize)
            values = np.fromfile(stream, dtype, length)
            if len(values) != length:
                raise FileError("the file was truncated while it was being read")
            return values

        step = max(1, _BLOCK_BYTES // (width * dtype.itemsize))
        for start in range(0, count, step):
            rows = min(step, count - start)
            if fortran:
                yield np.stack(
                    [entries(column * count + start, rows) for column in range(width)], 1
                )
            else:
                yield entries(start * width, rows * width).reshape(rows, width)
