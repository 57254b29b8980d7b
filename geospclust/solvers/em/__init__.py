"""The default solver: search a sample for partitions, then fit the best to all rows."""
