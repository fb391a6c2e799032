"""Running a scenario on a compose cluster of its own."""
