"""Sharing a batch out among the CPU's cores.

XLA runs a compiled loop on one core, but programs that different threads launch run side by side.
So this works for a plain call, and not under `jit`.
"""

import functools
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jaxgeom.devices.batching import leaf_ranks
from jaxgeom.inputs.padding import aligned_zeros
from jaxgeom.shapes import Ranks, Tree

# A thread is worth starting for this many input elements.
_THREAD_ELEMENTS = 2**16


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_cores(), thread_name_prefix="jaxgeom")


def thread_count(batch: tuple[int, ...], elements: int) -> int:
    """How many threads a batch of problems with `elements` numbers each can keep busy."""
    worth = min(max(batch, default=1), math.prod(batch) * elements // _THREAD_ELEMENTS)
    return min(worth, _cores()) if worth > 1 else 1


def on_threads(
    solve: Callable[[Tree], Tree], args: Tree, ranks: Ranks, batch: tuple[int, ...], threads: int
) -> Tree:
    """`solve(args)` as NumPy arrays, with the longest batch axis cut into equal slices."""
    axis = int(np.argmax(batch))
    size = -(-batch[axis] // threads)
    leaves, tree = jax.tree.flatten(args)
    ranks = leaf_ranks(args, ranks)
    launching, results = threading.Lock(), list[Tree]()

    def cut(leaf: Tree, rank: int, part: slice) -> Tree:
        own = getattr(leaf, "ndim", 0) - rank - (len(batch) - axis)
        if own < 0 or leaf.shape[own] == 1:
            return leaf
        return np.asarray(leaf)[(slice(None),) * own + (part,)]

    def work(first: int) -> None:
        # The last slice reaches back, so that one program serves all.
        first = min(first, batch[axis] - size)
        part = slice(first, first + size)
        with jax.transfer_guard("allow"):
            cuts = [cut(*pair, part) for pair in zip(leaves, ranks, strict=True)]
        mine = jax.tree.unflatten(tree, cuts)
        # The first launch compiles while the others wait; the solving goes on outside the lock.
        with launching:
            solved = solve(mine)
            if not results:
                results.append(jax.tree.map(whole_like, solved))
        for whole, piece in zip(*map(jax.tree.leaves, (results[0], solved)), strict=True):
            with jax.transfer_guard("allow"):
                whole[(slice(None),) * axis + (part,)] = piece

    def whole_like(piece: jax.Array) -> np.ndarray:
        return aligned_zeros(batch + piece.shape[len(batch) :], piece.dtype)

    others = _pool().map(work, range(size, batch[axis], size))
    work(0)
    list(others)
    return results[0]
