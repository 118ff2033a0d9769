"""The path under which pickled summaries of 0.1.0 name their classes."""

from iqreg.report.tables import Report, Table

__all__ = ["Report", "Table"]
