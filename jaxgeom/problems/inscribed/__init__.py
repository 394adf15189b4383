"""The largest inscribed ball: normalise, solve, certify, differentiate."""
