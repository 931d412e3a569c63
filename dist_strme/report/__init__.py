"""Shows runs as plots: an HTML page, or in ``plots``, which imports matplotlib, a figure of them."""

from dist_strme.report.document import page, write_report
from dist_strme.report.linear import coefficients
from dist_strme.report.panels import RunView

__all__ = ["RunView", "coefficients", "page", "write_report"]
