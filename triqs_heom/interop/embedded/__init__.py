"""A small stand-in for TRIQS: what the solver and its examples use, and no more."""
