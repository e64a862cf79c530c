"""A nowcast updated with a newer table, and its change split among the releases and revisions."""
