"""Faults among local processes, with no Docker and no root: signals, and `pulm_net.faults`."""
