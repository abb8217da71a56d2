"""Stored replicates as methods see them: outcomes, their summaries, and the history."""
