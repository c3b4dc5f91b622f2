"""Performance checks and fault detection on a plant's log."""
