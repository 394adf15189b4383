"""Checking, dtypes, padding, batching and devices."""
