"""Sites that each have their own data, and agree on how to read it. No sockets."""
