"""Plant and home reports."""
