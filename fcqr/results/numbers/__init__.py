"""What follows from a fit: its estimates and evidence, and those as frames and predictions."""
