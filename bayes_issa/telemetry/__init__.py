"""From GPS fixes to steps."""
