"""The labelled result of a fit, its diagnostics and its file."""
