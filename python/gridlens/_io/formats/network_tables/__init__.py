"""A network as a folder of CSV tables or as a workbook, described in docs/network-tables.md.

Most columns are named after the records' fields, so renaming one changes the format.
"""
