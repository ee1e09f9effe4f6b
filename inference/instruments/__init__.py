"""Model what an instrument records of a queue, as effects that change its laws and simulations."""
