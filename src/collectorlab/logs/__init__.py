"""Conversion of a rig's log files into the clean table and its quality report."""
