"""The smallest ellipsoid around points, and the largest inside a polyhedron."""
