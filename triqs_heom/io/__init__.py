"""Readers of tables and Wannier files, and the records in which results are stored."""
