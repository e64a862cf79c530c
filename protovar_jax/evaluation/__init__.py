"""The out-of-sample exercise: release calendars, origins, runners and scores."""
