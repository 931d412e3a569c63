"""Shows runs as plots: an HTML page, or a matplotlib figure of the same panels."""

from dist_strme.report.document import page
from dist_strme.report.folders import write_report
from dist_strme.report.plots import figure
from dist_strme.report.view import RunView

__all__ = ["RunView", "figure", "page", "write_report"]
