"""Monte Carlo studies of the estimator, on the paper's designs or on your own."""

from fcqr.simulation._design import Design, paper_designs
from fcqr.simulation._study import run_study, summarize

__all__ = ["Design", "paper_designs", "run_study", "summarize"]
