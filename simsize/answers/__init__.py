"""What is true of a study's results, and its record: answers, tags, the history and the report's data."""
