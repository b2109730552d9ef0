"""Krylov methods, transforms and small matrices, which know no physics."""
