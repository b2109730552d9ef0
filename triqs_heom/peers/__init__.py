"""Hybridization-expansion Monte Carlo solvers of other projects, run on our problems for comparison."""

from .bethe import bethe_loop
from .montecarlo import DensityImpurity, Estimate, MonteCarloResult, available_peers, solve_cthyb

__all__ = ["DensityImpurity", "Estimate", "MonteCarloResult", "available_peers", "bethe_loop", "solve_cthyb"]
