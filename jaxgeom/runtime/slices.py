"""Cutting a plain call's batch into slices of a few fixed lengths, for the CPU's cores to share.

A program is compiled for each length. So a batch on the host is padded to one of a few, and a
`Span` tells the program which problems to solve.

XLA runs a compiled loop on one core, but programs that different threads launch run side by side.
So this works for a plain call, and not under `jit`.
"""

import functools
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from jaxgeom.inputs.padding import aligned_zeros, resized
from jaxgeom.runtime.batching import leaf_ranks
from jaxgeom.shapes import Ranks, Span, Tree

# A thread is worth starting for this many input elements.
_THREAD_ELEMENTS = 2**17
# Padding to either of the first two sizes costs about as much as a launch. The last hides launches.
_SLICE_ELEMENTS = 2**12, 2**16, 2**20


class Plan(NamedTuple):
    length: int  # of a slice
    threads: int


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_cores(), thread_name_prefix="jaxgeom")


def thread_count(problems: int, elements: int) -> int:
    """How many threads a batch of problems with `elements` numbers each can keep busy."""
    worth = min(problems, problems * elements // _THREAD_ELEMENTS)
    return min(worth, _cores()) if worth > 1 else 1


def padded_length(problems: int, elements: int, whole: bool) -> int:
    """Of the slices for one thread's problems. They stay `whole` if they have work in common."""
    small, middle, large = (1 << max((n // elements).bit_length() - 1, 0) for n in _SLICE_ELEMENTS)
    if problems <= middle:
        return small if problems <= small else middle
    if whole:
        return 1 << (problems - 1).bit_length()
    return middle if problems < large else large


def in_slices(
    solve: Callable[[Tree, Span], Tree],
    fetch: Callable[[Tree], Tree],
    args: Tree,
    ranks: Ranks,
    batch: tuple[int, ...],
    plan: Plan,
) -> Tree:
    """The results of `fetch(solve(slice of args, span))`, joined as NumPy arrays."""
    (length, threads), count = plan, math.prod(batch)
    size = -(-count // (threads * -(-count // (threads * length))))  # all threads get as much
    launching, results = threading.Lock(), list[np.ndarray]()

    def merged(leaf: Tree, rank: int) -> Tree:
        shape = getattr(leaf, "shape", ())
        leading, own = shape[: len(shape) - rank], shape[len(shape) - rank :]
        if not leading or (math.prod(leading) == 1 and count > 1):
            return leaf.reshape(own) if leading else leaf, False
        leaf = np.asarray(leaf) if leading == batch else np.broadcast_to(leaf, batch + own)
        return resized(leaf.reshape(count, *own), -1 - rank, max(count, length), leaf.dtype), True

    leaves, tree = jax.tree.flatten(args)
    with jax.transfer_guard("allow"):
        leaves = list(map(merged, leaves, leaf_ranks(args, ranks)))

    def work(first: int) -> Tree:
        start, stop = max(min(first, count - length), 0), min(first + size, count)
        cuts = [leaf[start : start + length] if own else leaf for leaf, own in leaves]
        span = Span(np.array([first - start, stop - start], np.int32))
        # The first launch compiles while the others wait; the solving goes on outside the lock.
        with launching:
            solved = solve(jax.tree.unflatten(tree, cuts), span)
        pieces, structure = jax.tree.flatten(fetch(solved))
        with launching:
            if not results:
                results.extend(aligned_zeros((count, *p.shape[1:]), p.dtype) for p in pieces)
        for whole, piece in zip(results, pieces, strict=True):
            whole[first:stop] = piece[first - start : stop - start]
        return structure

    def share(thread: int) -> list[Tree]:
        return list(map(work, range(thread * size, count, threads * size)))

    others = _pool().map(share, range(1, threads)) if threads > 1 else ()
    structure = share(0)[0]
    list(others)
    return structure.unflatten(whole.reshape(batch + whole.shape[1:]) for whole in results)
