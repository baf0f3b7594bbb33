"""Fields as plain arrays of polynomials, whether they are live or were saved."""
