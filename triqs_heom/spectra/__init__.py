"""One causal Σ(z) from what an engine gives, and the error bars of the real axis."""
