"""Finding borders: one score for a partition, and a search for the partition that has the best."""
