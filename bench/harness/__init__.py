"""Builds the entrants, runs them, compares their results and writes the tables."""
