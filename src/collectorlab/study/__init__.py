"""The study: its parameters, stages, outputs and report."""
