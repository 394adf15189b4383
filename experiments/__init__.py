"""Benchmarks and experiments: `python -m experiments configs/NAME.toml`."""
