"""Between longitude and latitude in degrees, and directions from the Earth's centre."""

from typing import cast

import numpy as np
from jax import Array
from scipy.special import cosdg, sindg

from jaxgeom.result import Ball

EARTH_RADIUS = 6_371_008.8  # the mean radius, in metres


def directions(degrees: np.ndarray) -> np.ndarray:
    """Sines of degrees are exact at right angles, so poles and antipodes come out exactly."""
    longitude, latitude = np.moveaxis(degrees.astype(float), -1, 0)
    ring = cosdg(latitude)
    vectors = np.stack([ring * cosdg(longitude), ring * sindg(longitude), sindg(latitude)], -1)
    return np.where(np.isfinite(degrees).all(-1, keepdims=True), vectors, np.nan)


def circle(cap: Ball) -> Ball:
    """A cap with its centre as longitude and latitude, and its radius and bound in metres."""
    x, y, z = np.moveaxis(np.asarray(cap.center), -1, 0)
    longitude, latitude = np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
    center = np.stack([np.where(longitude == -180, 180, longitude), latitude], -1)
    return cap._replace(
        center=cast(Array, center),
        radius=EARTH_RADIUS * cap.radius,
        bound=EARTH_RADIUS * cap.bound,
    )


def map_around(center: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Metres east and north in the azimuthal equidistant projection, which keeps the circle."""
    longitude, latitude = center
    axes = directions(np.array([[longitude + 90, 0], [longitude, latitude + 90], center]))
    east, north, up = (directions(degrees) @ axes.T).T
    distance, bearing = np.arctan2(np.hypot(east, north), up), np.arctan2(east, north)
    return EARTH_RADIUS * distance[:, None] * np.stack([np.sin(bearing), np.cos(bearing)], 1)
