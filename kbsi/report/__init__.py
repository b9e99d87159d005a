"""The result files, the report page and its figures."""
