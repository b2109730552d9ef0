"""Figures of DMFT runs, scans and comparisons with CT-HYB.

Each is a matplotlib Figure that needs no display. It shows itself in a notebook, and `show()` opens a window.
"""

from .comparison import comparison_figure
from .run import run_figure
from .scan import scan_figure

__all__ = ["comparison_figure", "run_figure", "scan_figure"]
