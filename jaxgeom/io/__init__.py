"""Reading points and polyhedra from files."""

from jaxgeom.io.contents import FileError, Points, Polyhedron
from jaxgeom.io.files import read_points, read_polyhedron

__all__ = ["FileError", "Points", "Polyhedron", "read_points", "read_polyhedron"]
