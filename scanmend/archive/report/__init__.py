"""The HTML report, which is made from the records and can be deleted at any time."""

FOLDER = "scanmend-report"
