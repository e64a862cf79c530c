"""Why a figure is what it is: its revision between rounds, its shocks, and the series behind it."""
