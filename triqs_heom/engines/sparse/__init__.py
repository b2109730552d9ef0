"""The hierarchy as one sparse matrix, solved by Krylov methods."""
