"""`verify`: bounds on the optimal radius for the data exactly as given.

Nothing here comes from the solvers, so that no fault of theirs can hide itself.
"""
