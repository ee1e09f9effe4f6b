"""Questions about a queue: how results move with its parameters, and what data can tell of them."""
