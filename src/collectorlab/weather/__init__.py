"""Weather years and their file formats."""
