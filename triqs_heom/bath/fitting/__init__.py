"""From a `Hybridization` to the fewest exponentials that meet a tolerance."""
