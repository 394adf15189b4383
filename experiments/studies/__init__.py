"""One module per study. Each has

KEYS: the keys of a config's size, and their types.
cases(size): the units of work, as dictionaries that JSON can hold.
run(case, rng): the measurements of one case.
report(rows, figure): draws the cases with their results, and returns a table, or several by title.

It may have

BESIDE_CONFIG = True: it runs in the config's folder, and can import modules from there.
runs(rows): the rows of a CSV file.
"""

NAMES = (
    "accelerators",
    "benchmark",
    "compare",
    "crossover",
    "ellipsoids",
    "features",
    "gradients",
    "growth",
    "introduction",
    "latency",
    "models",
    "pipelines",
    "rates",
    "real_data",
    "rivals",
    "rotation",
    "rounding",
    "throughput",
)
