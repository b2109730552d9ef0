"""What is computed from a hierarchy."""
