"""The schema exchange, in which sites with their own data agree on how to read it. No sockets."""
