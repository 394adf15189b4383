"""The smallest enclosing ball: normalise, solve, certify, differentiate."""
