"""The plan of a solve, and its refinement until the error is within the accuracy."""
