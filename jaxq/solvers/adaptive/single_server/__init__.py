"""The adaptive solves of queues with one server, and of compound Poisson sums."""
