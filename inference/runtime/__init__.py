"""How work is run: compiling, batches, devices, checkpoints and the cluster."""
