"""From samples of Δ on any axis to a `Hybridization`."""
