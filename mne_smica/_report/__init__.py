"""What a person reads and edits: the report, its tables and the methods."""
