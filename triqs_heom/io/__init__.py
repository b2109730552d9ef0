"""Readers of tables and Wannier files, safe writing, and the records in which results are stored."""
