"""Running a scenario on a cluster of its own: in containers, or on local processes."""
