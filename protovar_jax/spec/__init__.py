"""The TOML spec: from files and a statement of how to treat them, to a table and a model."""
