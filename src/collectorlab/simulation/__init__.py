"""Simulation of systems, collectors and expanders from their descriptions."""
