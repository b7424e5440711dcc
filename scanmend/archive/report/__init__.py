"""This package makes the HTML report from the records, so the report can be deleted at any time."""

FOLDER = "scanmend-report"
