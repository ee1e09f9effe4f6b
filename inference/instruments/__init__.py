"""Model what an instrument records of a queue. Each effect has a law and a sampler."""
