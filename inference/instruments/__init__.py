"""What an instrument records of a queue: for each effect, its law and its sampler."""
