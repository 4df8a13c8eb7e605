"""The language of formulas and filters, which is parsed and never run as Python."""
