"""The user's own files: reading text and tables, writing, and what may be kept of them."""
