"""Doing a study's work: bringing it into line with the user's file, revising it, and starting workers."""
