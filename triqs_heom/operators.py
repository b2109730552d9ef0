"""Operators: TRIQS's own wherever TRIQS is installed, else those of the embedded back end."""

from typing import Any

from .interop.backend import backend as _backend

__all__ = [
    "Operator",
    "U_matrix_kanamori",
    "U_matrix_slater",
    "c",
    "c_dag",
    "dagger",
    "h_int_density",
    "h_int_kanamori",
    "h_int_slater",
    "n",
]

Operator: Any = _backend.operators.Operator
c: Any = _backend.operators.c
c_dag: Any = _backend.operators.c_dag
dagger: Any = _backend.operators.dagger
n: Any = _backend.operators.n
U_matrix_kanamori: Any = _backend.hamiltonians.U_matrix_kanamori
U_matrix_slater: Any = _backend.hamiltonians.U_matrix_slater
h_int_density: Any = _backend.hamiltonians.h_int_density
h_int_kanamori: Any = _backend.hamiltonians.h_int_kanamori
h_int_slater: Any = _backend.hamiltonians.h_int_slater
