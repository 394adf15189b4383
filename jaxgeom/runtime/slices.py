"""Cutting a plain call's batch into slices of a few fixed lengths, for the CPU's cores to share.

A program is compiled for each length. So a batch on the host is padded to one of a few, and
its `batch_range` tells the program which problems to solve.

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

from jaxgeom.inputs.padding import aligned, resized
from jaxgeom.runtime.batching import leaf_ranks
from jaxgeom.runtime.devices import Target
from jaxgeom.runtime.programs import Launching
from jaxgeom.runtime.situation import Situation
from jaxgeom.runtime.sizes import slice_length
from jaxgeom.runtime.specs import Spec
from jaxgeom.shapes import Ranks, Tree

# A thread is worth starting for this many input elements.
_THREAD_ELEMENTS = 2**17


class Cuts(NamedTuple):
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


def cuts_of(matrix: Spec, problems: int, where: Situation) -> Cuts | None:
    """How to cut a plain call's batch, or None for one launch."""
    elements = math.prod(matrix.shape[-2:])
    threads = thread_count(problems, elements) if where.movable and not matrix.sparse else 1
    each = -(-problems // threads)
    if not where.on_host:
        return Cuts(each, threads) if threads > 1 else None
    # A matrix that the problems share is factorised once, and an accelerator wants long batches.
    whole = math.prod(matrix.shape[:-2]) < problems or not where.on_one_cpu
    return Cuts(slice_length(each, elements, whole), threads)


def in_slices(
    solve: Callable[..., Tree],
    args: tuple[Tree, ...],
    ranks: Ranks,
    batch: tuple[int, ...],
    cuts: Cuts,
    target: Target,
) -> Tree:
    """The results of `solve(*slice of args, batch_range)`, joined as NumPy arrays."""
    (length, threads), count = cuts, math.prod(batch)
    turns = math.ceil(count / (threads * length))
    size = math.ceil(count / (threads * turns))  # the problems that count in each slice
    lock, results = threading.Lock(), list[np.ndarray]()

    def merged(leaf: Tree, rank: int) -> tuple[Tree, bool]:
        """With one batch axis, to be cut; or with none, if all problems share it."""
        shape = getattr(leaf, "shape", ())
        leading, own = shape[: len(shape) - rank], shape[len(shape) - rank :]
        if not leading or (math.prod(leading) == 1 and count > 1):
            return leaf.reshape(own) if leading else leaf, False
        leaf = np.asarray(leaf) if leading == batch else np.broadcast_to(leaf, batch + own)
        return resized(leaf.reshape(count, *own), -1 - rank, max(count, length), leaf.dtype), True

    leaves, tree = jax.tree.flatten(args)
    with jax.transfer_guard_device_to_host("allow"):
        leaves = list(map(merged, leaves, leaf_ranks(args, ranks)))

    def work(first: int) -> Tree:
        start, stop = max(min(first, count - length), 0), min(first + size, count)
        parts = [leaf[start : start + length] if is_cut else leaf for leaf, is_cut in leaves]
        batch_range = np.array([first - start, stop - start], np.int32)
        with Launching(target):
            # The first launch compiles while the others wait; the solving goes on outside the lock.
            with lock:
                solved = solve(*jax.tree.unflatten(tree, parts), batch_range)
            pieces, structure = jax.tree.flatten(jax.tree.map(np.asarray, solved))
        with lock:
            if not results:
                results.extend(aligned((count, *p.shape[1:]), p.dtype) for p in pieces)
        for whole, piece in zip(results, pieces, strict=True):
            whole[first:stop] = piece[first - start : stop - start]
        return structure

    def of_thread(thread: int) -> list[Tree]:
        return list(map(work, range(thread * size, count, threads * size)))

    others = _pool().map(of_thread, range(1, threads)) if threads > 1 else ()
    structure = of_thread(0)[0]
    list(others)
    return structure.unflatten(whole.reshape(batch + whole.shape[1:]) for whole in results)
