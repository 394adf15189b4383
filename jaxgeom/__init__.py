"""Enclosing and inscribed balls and ellipsoids: batched, certified and differentiable."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxgeom.backends.startup import import_with_jax as _import_with_jax

__version__ = "0.1.0"

# These two register things with JAX: keys of its caches, and types for `jax.export`.
_import_with_jax("jaxgeom.backends.contexts", "jaxgeom.result")

# Names load on first use, so that the command line can answer --help without importing JAX.
_HOMES = {
    "AffineHull": "result",
    "Ball": "result",
    "Ellipsoid": "result",
    "SoftBall": "result",
    "Status": "result",
    "affine_hull": "problems.inscribed.api",
    "kernel_svdd": "problems.svdd.api",
    "max_inscribed_ball": "problems.inscribed.api",
    "max_inscribed_ellipsoid": "problems.ellipsoids.api",
    "min_enclosing_ball": "problems.enclosing.api",
    "min_enclosing_cap": "problems.caps",
    "min_enclosing_ellipsoid": "problems.ellipsoids.api",
    "pad": "inputs.padding",
    "plot": "plotting",
    "segment_enclosing_ball": "problems.segments.api",
    "segment_inscribed_ball": "problems.segments.api",
    "shard": "runtime.sharding",
    "soft_enclosing_radius": "problems.enclosing.api",
    "soft_inscribed_radius": "problems.inscribed.api",
    "svdd": "problems.svdd.api",
    "verify": "problems.verification.api",
}
# The two bridges need other libraries, so `import *` leaves them out.
_MODULES = ("io", "paper", "sklearn", "streaming", "torch")

__all__ = [
    "AffineHull",
    "Ball",
    "Ellipsoid",
    "SoftBall",
    "Status",
    "affine_hull",
    "io",
    "kernel_svdd",
    "max_inscribed_ball",
    "max_inscribed_ellipsoid",
    "min_enclosing_ball",
    "min_enclosing_cap",
    "min_enclosing_ellipsoid",
    "pad",
    "paper",
    "plot",
    "segment_enclosing_ball",
    "segment_inscribed_ball",
    "shard",
    "soft_enclosing_radius",
    "soft_inscribed_radius",
    "streaming",
    "svdd",
    "verify",
]

if TYPE_CHECKING:
    from jaxgeom import io, paper, streaming
    from jaxgeom.inputs.padding import pad
    from jaxgeom.plotting import plot
    from jaxgeom.problems.caps import min_enclosing_cap
    from jaxgeom.problems.ellipsoids.api import max_inscribed_ellipsoid, min_enclosing_ellipsoid
    from jaxgeom.problems.enclosing.api import min_enclosing_ball, soft_enclosing_radius
    from jaxgeom.problems.inscribed.api import (
        affine_hull,
        max_inscribed_ball,
        soft_inscribed_radius,
    )
    from jaxgeom.problems.segments.api import segment_enclosing_ball, segment_inscribed_ball
    from jaxgeom.problems.svdd.api import kernel_svdd, svdd
    from jaxgeom.problems.verification.api import verify
    from jaxgeom.result import AffineHull, Ball, Ellipsoid, SoftBall, Status
    from jaxgeom.runtime.sharding import shard
else:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f"jaxgeom.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxgeom' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"jaxgeom.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
