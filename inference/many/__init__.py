"""Independent fits of many records."""
