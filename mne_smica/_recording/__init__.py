"""What counts as usable data: samples, joins, pass band, channels, rank and head."""
