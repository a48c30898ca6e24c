"""The steps of a fit, in the order that `pipeline.estimate` takes them, and its record."""
