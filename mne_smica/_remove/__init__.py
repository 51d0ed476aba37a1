"""Taking artifacts out of a recording."""
