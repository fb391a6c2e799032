"""Samples, their scaling and their split, and the readers of arrays and images."""
