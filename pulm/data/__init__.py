"""Reading data and partitioning it among the nodes. Nothing here needs torch."""
