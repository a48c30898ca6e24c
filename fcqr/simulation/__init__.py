"""Monte Carlo studies of the estimator, on the paper's designs, your own, or your data."""

from fcqr.simulation._design import Design, paper_designs
from fcqr.simulation._placebo import placebo
from fcqr.simulation._study import run_study, summarize

__all__ = ["Design", "paper_designs", "placebo", "run_study", "summarize"]
