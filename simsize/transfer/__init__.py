"""Moving results into a study and out of it."""
