"""What is made from a finished map."""
