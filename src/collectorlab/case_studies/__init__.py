"""Code that serves only the replication of the three source studies."""
