"""Numerical building blocks that know no geometry."""
