"""The laws of queues with one server, and of the compound Poisson work that they receive."""
