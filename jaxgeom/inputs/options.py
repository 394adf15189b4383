"""The options that all problems share: their checks and their defaults."""

import math
import numbers
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxgeom.inputs.arguments import check_length, real_array
from jaxgeom.inputs.types import Scalar

METHODS = ("auto", "exact", "accelerated", "saddle")
_FIRST_ORDER_RTOL = {"accelerated": 1e-3, "saddle": 1e-2}
_FIRST_ORDER_STEPS = {"accelerated": 50_000, "saddle": 500_000}
_MOST_STEPS = 2**30


class Start(NamedTuple):
    center: Annotated[Array, "d"]
    weights: Annotated[Array, "n"]


class GivenOptions(NamedTuple):
    """Values that may change without a new compilation. None stands for the default."""

    rtol: Scalar | None = None
    max_steps: Scalar | None = None
    key: Array | None = None
    smoothing: Scalar | None = None
    aspect_ratio: Scalar | None = None
    start: Annotated[Start | None, "k"] = None  # both its fields are vectors


class Options(NamedTuple):
    """The same as a solver gets them: with defaults, and in the data's dtype."""

    rtol: Array
    max_steps: Array
    key: Array | None = None
    smoothing: Array | None = None
    aspect_ratio: Array | None = None
    start: Start | None = None


class Settings(NamedTuple):
    """The caller's choices that shape the compiled program, and how the runtime runs it."""

    method: str
    relative: bool = False
    canonical: bool = False
    partitioned: bool = False  # the rows are split over devices
    batch_range: Array | None = None  # the problems of a padded batch that count, as a traced pair


def check_method(method: object) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}; got {method!r}")


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def check_number(
    name: str,
    value: Any,
    low: float,
    high: float = math.inf,
    *,
    strict: bool = False,
    integer: bool = False,
) -> Scalar:
    """Checks a scalar against `low <= value < high`. Of a traced one only the type is known."""
    what = "an integer" if integer else "a number"
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        kinds = (jnp.integer,) if integer else (jnp.integer, jnp.floating)
        right = value.ndim == 0 and any(jnp.issubdtype(value.dtype, kind) for kind in kinds)
    else:
        right = isinstance(value, numbers.Integral if integer else numbers.Real)
    if not right or isinstance(value, bool):
        raise TypeError(f"{name} must be {what}; got {value!r}")
    if isinstance(value, jax.core.Tracer):
        return value
    value = int(value) if integer else float(value)
    if not ((low < value if strict else low <= value) and value < high):
        limits = f"{'above' if strict else 'at least'} {low:g}"
        limits += " and finite" if high == math.inf else f" and below {high:g}"
        raise ValueError(f"{name} must be {limits}; got {value!r}")
    return value


def check_key(key: object) -> Array:
    """A typed key, from a typed or a raw one."""
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
            return key  # type: ignore[return-value]
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}")


def start_of(earlier: object) -> Start | None:
    if earlier is None:
        return None
    if not (hasattr(earlier, "center") and hasattr(earlier, "weights")):
        raise TypeError(f"start must be the Ball of an earlier call; got {type(earlier).__name__}")
    return Start(earlier.center, earlier.weights)


def checked(options: GivenOptions, dim: int) -> GivenOptions:
    rtol, max_steps, key, smoothing, aspect_ratio, start = options
    if rtol is not None:
        rtol = check_number("rtol", rtol, 0)
    if max_steps is not None:
        max_steps = check_number("max_steps", max_steps, 0, integer=True)
        max_steps = min(max_steps, _MOST_STEPS) if isinstance(max_steps, int) else max_steps
    if key is not None:
        key = check_key(key)
    if smoothing is not None:
        smoothing = check_number("smoothing", smoothing, 0, strict=True)
    if aspect_ratio is not None:
        aspect_ratio = check_number("aspect_ratio", aspect_ratio, 1)
    if start is not None:
        center = real_array("start.center", start.center, "d")
        weights = real_array("start.weights", start.weights, "n")
        start = Start(check_length("start.center", center, dim, "coordinate"), weights)
    return GivenOptions(rtol, max_steps, key, smoothing, aspect_ratio, start)


def default_rtol(method: str, dtype: DTypeLike) -> float:
    return _FIRST_ORDER_RTOL.get(method, 1e-10 if dtype == np.float64 else 1e-5)


def default_steps(method: str, shape: tuple[int, ...]) -> int:
    return _FIRST_ORDER_STEPS.get(method, 1000 + 200 * min(shape[0], shape[1] + 1))


def with_defaults(
    given: GivenOptions,
    method: str,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    defaults: tuple[float, int] | None = None,
) -> Options:
    """Fills in what is missing and gives every number its dtype, for one problem of `shape`."""

    def number(value: Scalar) -> Array:
        return jnp.asarray(value).astype(dtype)

    rtol, max_steps, key, smoothing, aspect_ratio, start = given
    defaults = defaults or (default_rtol(method, dtype), default_steps(method, shape))
    return Options(
        rtol=number(defaults[0] if rtol is None else rtol),
        max_steps=jnp.asarray(defaults[1] if max_steps is None else max_steps).astype(jnp.int32),
        key=jax.random.key(0) if key is None and method == "saddle" else key,
        smoothing=None if smoothing is None else number(smoothing),
        aspect_ratio=None if aspect_ratio is None else number(aspect_ratio),
        start=start,
    )
