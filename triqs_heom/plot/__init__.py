"""Figures of DMFT runs and scans. Each is a matplotlib Figure that needs no display."""

from .run import run_figure
from .scan import scan_figure

__all__ = ["run_figure", "scan_figure"]
