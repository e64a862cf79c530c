"""Conditions on the future, from a user's statement to the draws that meet them."""
