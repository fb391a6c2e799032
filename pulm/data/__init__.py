"""Reading data and dealing it out to nodes. Nothing here needs torch."""
