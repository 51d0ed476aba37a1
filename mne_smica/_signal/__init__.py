"""Filters, events and fields on arrays, which several steps of the cleaning share."""
