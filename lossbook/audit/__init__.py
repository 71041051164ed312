"""Tracing, verifying and comparing published months. It is used through the command line."""
