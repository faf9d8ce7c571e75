"""A fit as one HTML page, with no scripts and no other files."""

from pmfi.results.report.page import write_report

__all__ = ["write_report"]
