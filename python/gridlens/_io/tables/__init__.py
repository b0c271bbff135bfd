"""Tables as CSV, workbooks and Parquet, and the numbers and times in their cells."""
