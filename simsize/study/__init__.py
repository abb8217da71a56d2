"""A stored study and the user's files: where they are, and keeping the two in line."""
