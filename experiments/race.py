"""Timing our calls beside the peers, and judging the peers' answers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments import peers, timing
from experiments.problems import Problem

_RIGHT = 1e-4  # the error up to which a peer counts; OpenCV has only float32
_CLOSE = 3  # a peer that is this many times slower than another is not timed further


def sample(batch: Problem) -> Problem:
    """The problems that the peers get: enough to hide the cost of a call, and soon solved."""
    count = min(max(2**18 // batch[0][0].size, 1), 1024)
    return tuple(array[:count] for array in batch)


def fastest(results: dict[str, dict[str, Any]], clock: str) -> tuple[str | None, float | None]:
    """The name and time of the right peer that is fastest by "seconds" or by its "own" clock."""
    times = {
        name: result[clock]
        for name, result in results.items()
        if result.get(clock) and result["error"] is not None and result["error"] < _RIGHT
    }
    return min(times.items(), key=lambda pair: pair[1], default=(None, None))


def _judged(entry: peers.Entry, run: tuple[float, Any], radii: np.ndarray) -> dict[str, Any]:
    found, own = entry.read(run[1])
    error = np.abs(np.asarray(found) / radii - 1).max()
    return {
        "seconds": run[0] / len(radii),
        "own": own and own / len(radii),
        "error": float(error) if np.isfinite(error) else None,
    }


def run(
    ours: dict[str, Callable[[], Any]],
    batch: Problem,
    radii: np.ndarray,
    limit: float,
    budget: float,
    whole: bool = False,
) -> tuple[dict[str, float], dict[str, dict[str, Any]]]:
    """Seconds per problem of our calls; and of each peer, with its worst error of the radius.

    A peer that can be stopped gets at most `limit` seconds, and less once it has clearly lost.
    Peers get the `whole` batch if its problems differ in kind.
    """
    part = batch if whole else sample(batch)
    radii, entries, results = radii[: len(part[0])], {}, dict[str, dict[str, Any]]()

    def close(name: str) -> bool:
        leads = {clock: fastest(results, clock)[1] for clock in ("seconds", "own")}
        mine = {clock: fastest({name: results[name]}, clock)[1] for clock in leads}
        return any(mine[clock] and mine[clock] <= _CLOSE * leads[clock] for clock in leads)

    for name, peer in peers.suited_to(part).items():
        if lead := fastest(results, "seconds")[1]:
            limit = min(limit, max(_CLOSE * lead * len(radii), 0.5))
        entries[name] = entry = peer(part, limit)
        trial = timing.once(entry.call)
        # A short first run may be mostly the loading of a library.
        trial = timing.once(entry.call) if trial[0] < 0.25 else trial
        results[name] = _judged(entry, trial, radii)
        entries = {name: entry for name, entry in entries.items() if close(name)}
    runs = timing.in_turns(ours | {name: entry.call for name, entry in entries.items()}, budget)
    results |= {name: _judged(entry, runs[name], radii) for name, entry in entries.items()}
    return {name: runs[name][0] / len(batch[0]) for name in ours}, results
