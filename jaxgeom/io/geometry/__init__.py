"""Meshes, scenes and scans."""
