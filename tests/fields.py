"""Polyhedra and point sets as other fields make them. Each function takes `(rng, rows, d)`.

A polyhedron may have fewer rows than it is offered.
"""

import itertools

import numpy as np
import scipy.interpolate
import scipy.linalg
import scipy.special


def _between(rows, lower, upper):
    ones = np.ones(len(rows))
    return np.r_[rows, -rows], np.r_[upper * ones, -lower * ones]


def _joined(*parts):
    return tuple(np.concatenate(arrays) for arrays in zip(*parts, strict=True))


def _responses(rng, count, d):
    """The states of a chain of masses and springs over time, for each initial state."""
    k = d // 2
    springs = rng.uniform(0.5, 2) * (np.eye(k, k=1) + np.eye(k, k=-1) - 2 * np.eye(k))
    flow = np.block([[0 * springs, np.eye(k)], [springs, -rng.uniform(0, 0.3) * np.eye(k)]])
    step = scipy.linalg.expm(10 ** rng.uniform(-2, -0.5) * flow)
    return np.array([*itertools.accumulate([step] * (count - 1), np.matmul, initial=np.eye(d))])


def admissible_states(rng, m, d):
    """Control: the initial states from which two outputs stay within their limits."""
    outputs = _responses(rng, (m - 2 * d) // 4, d)[:, [0, d // 2 - 1]].reshape(-1, d)
    return _joined(_between(outputs, -rng.uniform(0, 1), 1), _between(np.eye(d), -5, 5))


def parity_checks(rng, m, d):
    """Coding theory: the relaxation that a linear-programming decoder searches."""
    odd = np.array([s for s in itertools.product([0, 1], repeat=5) if sum(s) % 2])
    checks = [np.eye(d)[rng.choice(d, 5, replace=False)] for _ in range((m - 2 * d) // 16)]
    cuts = (((2 * odd - 1) @ check, odd.sum(1) - 1) for check in checks)
    return _joined(*cuts, _between(np.eye(d), 0, 1))


def driving_forces(rng, m, d):
    """Chemistry: logarithms of concentrations at which every reaction runs forwards."""
    reactions = rng.integers(-2, 3, (m - 2 * d, d)) * (rng.random((m - 2 * d, d)) < 4 / d)
    reactions[~reactions.any(1), 0] = 1
    typical = rng.uniform(-12, -6, d)
    energies = reactions @ typical + rng.exponential(3, len(reactions)).round(1)
    return _joined((reactions, energies), _between(np.eye(d), np.log(1e-6), np.log(1e-2)))


def hedges(rng, m, d):
    """Finance: holdings of calls whose loss stays limited at every final price."""
    prices, strikes = np.linspace(0, 300, m - 2 * d)[:, None], np.sort(rng.uniform(50, 150, d))
    payoffs = np.maximum(prices - strikes, 0)
    premiums = scipy.special.softmax(-(((prices[:, 0] - 100) / 30) ** 2)) @ payoffs
    limits = np.full(len(prices), rng.uniform(1, 50))
    return _joined((premiums - payoffs, limits), _between(np.eye(d), -10, 10))


def filter_mask(rng, m, d):
    """Signal processing: low-pass filters within a ripple, which may be too small for any."""
    edge, ripple = rng.uniform(0.5, 2), 10 ** rng.uniform(-4, -1)
    bands = np.linspace(0, edge, m // 4), np.linspace(edge + 12 / d, np.pi, m // 4)
    passed, stopped = (np.cos(np.outer(band, np.arange(d))) for band in bands)
    return _joined(_between(passed, 1 - ripple, 1 + ripple), _between(stopped, -ripple, ripple))


def confidence_band(rng, m, d):
    """Statistics: cubic splines that rise, and stay in a band around a noisy curve."""
    grid, knots = np.linspace(0, 1, (m - d) // 2), np.r_[0, 0, 0, np.linspace(0, 1, d - 2), 1, 1, 1]
    splines = scipy.interpolate.BSpline.design_matrix(grid, knots, 3).toarray()
    curve = grid ** rng.uniform(0.5, 3) + rng.uniform(0, 0.01) * rng.normal(size=len(grid))
    rising = -np.diff(np.eye(d), axis=0), np.zeros(d - 1)
    return _joined(_between(splines, curve - 0.1, curve + 0.1), rising)


def line_flows(rng, m, d):
    """Power grids: the changes of injections that overload no line, with any one line out."""
    ends = np.c_[np.arange(d + 1), np.roll(np.arange(d + 1), 1)]
    ends = np.r_[ends, [rng.choice(d + 1, 2, replace=False) for _ in range(d // 2)]]
    lines = (np.eye(d + 1)[ends[:, 0]] - np.eye(d + 1)[ends[:, 1]])[:, 1:]
    admittances, limits = 10 ** rng.uniform(0, 3, len(lines)), rng.uniform(1, 9, len(lines)).round()
    usual = rng.normal(size=d)

    def without(line):
        flows = (admittances * (np.arange(len(lines)) != line))[:, None] * lines
        factors = np.delete(flows @ np.linalg.inv(lines.T @ flows), line, 0)
        return _between(factors, *(np.outer([-1, 1], np.delete(limits, line)) - factors @ usual))

    return _joined(*map(without, range(min(len(lines), m // (2 * len(lines))))))


def doses(rng, m, d):
    """Radiotherapy: beams that give a tumour enough, and spare the tissue around it."""
    voxels, angles = rng.uniform(-1, 1, ((m - d) // 2, 2)), np.pi * rng.random(d)
    across = voxels @ [np.cos(angles), np.sin(angles)] - rng.uniform(-0.3, 0.3, d)
    given, tumour = np.exp(-((across / 0.1) ** 2)), np.hypot(*voxels.T) < 0.25
    limits = (given, np.where(tumour, 80, 60)), (-given[tumour], np.full(tumour.sum(), -30))
    return _joined(*limits, (-np.eye(d), np.zeros(d)))


def grasps(rng, m, d):
    """Robotics: contact forces within pyramids of friction, which nearly hold an object."""
    contacts = d // 3
    angles = np.linspace(0, 2 * np.pi, (m - 2 * d - 12) // contacts, endpoint=False)
    cone = np.c_[np.cos(angles), np.sin(angles), np.full(len(angles), -rng.uniform(0.2, 1))]
    frames = [np.linalg.qr(rng.normal(size=(3, 3)))[0] for _ in range(contacts)]
    cones = scipy.linalg.block_diag(*(cone @ f for f in frames), np.zeros((0, d % 3)))
    wrench = np.hstack([np.r_[np.eye(3), np.cross(-f[2], np.eye(3))] for f in frames])
    balance = _between(np.pad(wrench, ((0, 0), (0, d % 3))), -0.1, 0.1)
    return _joined((cones, np.zeros(len(cones))), balance, _between(np.eye(d), -20, 20))


def fair_shares(rng, m, d):
    """Game theory: the core of a game, in which every coalition gets what it could earn alone."""
    coalitions, worth = (
        rng.random((m - d - 1, d)) < rng.random((m - d - 1, 1)),
        rng.integers(1, 9, d),
    )
    coalitions = np.r_[coalitions | np.eye(d, dtype=bool)[:1], np.eye(d)]
    power = rng.choice([1, 1.5, 2])
    total = np.ones((1, d)), [1.05 * worth.sum() ** power]
    return _joined((-coalitions, -((coalitions @ worth) ** power)), total)


def schedules(rng, m, d):
    """Planning: the times of events, with limits on their differences that many paths attain."""
    first, second = np.array([rng.choice(d, 2, replace=False) for _ in range(m - 2 * d)]).T
    times = np.sort(rng.integers(0, 1000, d))
    gaps = times[first] - times[second] + rng.integers(0, 4, len(first)) * 5
    return _joined((np.eye(d)[first] - np.eye(d)[second], gaps), _between(np.eye(d), 0, 1440))


def linear_region(rng, m, d):
    """Neural networks: the inputs at which no unit of a deep ReLU network changes its sign."""
    x, slopes, values, parts = rng.random(d), np.eye(d), np.zeros(d), [_between(np.eye(d), 0, 1)]
    for width in [(m - 2 * d) // 6] * 6:
        weights = rng.normal(0, (2 / len(slopes)) ** 0.5, (width, len(slopes)))
        slopes, values = weights @ slopes, weights @ values + rng.normal(0, 0.1, width)
        signs = np.sign(slopes @ x + values)
        parts.append((-signs[:, None] * slopes, signs * values))
        slopes, values = slopes * (signs > 0)[:, None], values * (signs > 0)
    return _joined(*parts)


def voronoi_cell(rng, m, d):
    """Crystallography: the points nearer to one site of a skewed lattice than to its neighbours."""
    moves = rng.integers(-1, 2, (m // 2 - d, d)) * (rng.random((m // 2 - d, d)) < 3 / d)
    basis = np.eye(d) + np.triu(rng.integers(-1, 2, (d, d)), 1) * rng.choice([0, 0.1, 0.5])
    sites = np.r_[np.eye(d), moves[moves.any(1)]] @ basis
    middle, half = sites @ rng.integers(-20, 21, d), (sites**2).sum(1) / 2
    return _between(sites, middle - half, middle + half)


def decays(rng, m, d):
    """Relaxometry: sums of nearly dependent exponentials that fit a signal within its noise."""
    kernel = np.exp(-np.outer(np.linspace(0, 5, (m - d) // 2), np.geomspace(0.1, 30, d)))
    signal, noise = kernel @ rng.exponential(1, d), 10 ** rng.uniform(-2, -1)
    return _joined(_between(kernel, signal - noise, signal + noise), (-np.eye(d), np.zeros(d)))


def potentials(rng, m, d):
    """Optimal transport: Kantorovich's potentials on a line, which any constant may be added to."""
    k = min(d // 2, int((m - 1) ** 0.5))
    sources, sinks = np.sort(rng.random((2, k)))
    first, second = np.divmod(np.arange(k * k), k)
    pairs = np.eye(d)[first] + np.eye(d)[k + second], (sources[first] - sinks[second]) ** 2
    value = ((sources - sinks) ** 2).sum() - rng.uniform(0, 0.1) * k
    return _joined(pairs, (-1.0 * (np.arange(d) < 2 * k)[None], [-value]))


def trajectory(rng, n, d):
    return _responses(rng, n, d) @ rng.normal(size=d)


def codewords(rng, n, d):
    return rng.integers(2, size=(n, d // 2)) @ rng.integers(2, size=(d // 2, d)) % 2 * 1.0


def spectra(rng, n, d):
    """Of mixtures of a few substances, each scaled to unit length and stored to five digits."""
    lines = 1 / (1 + ((np.arange(d) - rng.uniform(0, d, (6, 1))) / 2) ** 2)
    mixed = rng.dirichlet(np.full(6, 0.3), n) @ lines
    return (mixed / np.linalg.norm(mixed, axis=1, keepdims=True)).round(5)


def ranks(rng, n, d):
    """Of assets' returns from day to day. All rankings lie on one sphere."""
    returns = rng.normal(size=(n, 3)) @ rng.normal(size=(3, d)) + rng.normal(size=(n, d))
    return returns.argsort(1).argsort(1) * 1.0


def windows(rng, n, d):
    """Of a chirp, each scaled to mean 0 and variance 1."""
    signal = np.sin(rng.uniform(1, 9) * np.arange(n + d - 1) ** 1.5 / n + 1)
    frames = np.lib.stride_tricks.sliding_window_view(signal, d)
    return (frames - frames.mean(1, keepdims=True)) / frames.std(1, keepdims=True)


def root_frequencies(rng, n, d):
    """The square roots of word frequencies, whose distances are Hellinger's."""
    return np.sqrt(rng.multinomial(200, rng.dirichlet(1 / np.arange(1, d + 1), n)) / 200)


POLYHEDRA = {
    family.__name__: family
    for family in (
        *(admissible_states, parity_checks, driving_forces, hedges, filter_mask),
        *(confidence_band, line_flows, doses, grasps, fair_shares),
        *(schedules, linear_region, voronoi_cell, decays, potentials),
    )
}
POINTS = {
    family.__name__: family
    for family in (trajectory, codewords, spectra, ranks, windows, root_frequencies)
}
