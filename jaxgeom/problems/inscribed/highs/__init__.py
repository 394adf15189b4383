"""Sparse polyhedra with equalities, given as host arrays.

HiGHS searches, and SciPy factorises. The faces and the certificate are those of the JAX path.
"""
