"""The release number."""

version = "0.1.0"
