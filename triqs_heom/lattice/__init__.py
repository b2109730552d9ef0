"""Lattices: H(k), densities of states and sums over k."""
