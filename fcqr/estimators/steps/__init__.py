"""Slopes that are step functions of the index, as in Hansen (1999)."""
