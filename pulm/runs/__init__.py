"""The run folder: what a run stores, and what can be read from it."""
