"""Equations on numbers and arrays, with no file access and no plotting."""
