"""Collector models, their parameter estimation and their predictions."""
