"""Plausibility checks of a clean table, and the suspect periods that they find."""
