"""What the inscribed ball and the inscribed ellipsoid share: the rows and the equalities."""
