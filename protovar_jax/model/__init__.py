"""What a user says about the series, the link of each kind, and the checks on a table."""
