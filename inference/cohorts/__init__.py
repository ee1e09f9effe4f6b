"""Fit many records that were measured alike: decide on the measurement once, then use arrays."""
