"""Run the work of a fit: compilation, batches, devices, checkpoints and the cluster."""
