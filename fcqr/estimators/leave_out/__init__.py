"""Quantiles in short panels, where each row is left out of its entity's effect."""
