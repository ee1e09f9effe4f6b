"""From a fit to a decision: quantities of the fitted queue, at its own or changed parameters."""
