"""Rendering of a document tree as HTML or PDF."""
