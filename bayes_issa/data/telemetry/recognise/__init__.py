"""Which of a table's columns hold its animals, times and positions."""
