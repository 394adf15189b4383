"""A ball for each group of rows, where groups differ in size."""
