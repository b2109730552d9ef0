"""BLAS threads spin between short tasks. The matrices here are small, so they cost time and gain none."""

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context, after which the user's setting holds again."""
    return _libraries().limit(limits=1, user_api="blas")
