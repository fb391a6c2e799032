"""Pacers, which say when a round is over. Start at `states.py`."""
