"""Customer-by-customer simulators."""
