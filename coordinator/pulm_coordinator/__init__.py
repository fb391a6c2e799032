"""The round barrier, and the socket plumbing that it shares with the nodes."""
