"""Krylov methods, transforms and MPI, which know no physics."""
