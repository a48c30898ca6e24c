"""Models with instruments: their errors, and what the data say of the instruments."""
