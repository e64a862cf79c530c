"""One time axis: its frequency, the rows that a user's date means, and its stored form."""
