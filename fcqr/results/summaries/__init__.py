"""What a summary says, and how its tables and text are written."""
