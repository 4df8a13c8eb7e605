"""Files as people save them, to a DataFrame."""
