"""The links between recorded and latent values: one module for each kind of series."""
