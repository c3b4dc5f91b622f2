"""Inference of a draft rig file from a log file."""
