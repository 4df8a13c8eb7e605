"""What both engines walk on."""
