"""From a model and a table to a posterior: chains, their states and their checkpoints."""
