"""Each problem, from its arguments to its certificate and its derivatives."""
