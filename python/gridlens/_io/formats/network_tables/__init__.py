"""A network as a folder of CSV tables or a workbook: see docs/reference/network-files.md.

Most columns are named after the records' fields, so renaming one changes the format.
"""
