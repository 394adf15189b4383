"""Linear programs and flux models."""
