"""Arrays in, optimal coefficients out."""
