"""How laws are computed. The queues and their formulas say what is computed."""
