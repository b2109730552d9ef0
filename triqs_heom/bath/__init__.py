"""From a hybridization to exponentials."""
