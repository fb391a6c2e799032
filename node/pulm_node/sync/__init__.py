"""Pacers say when a round is over."""
