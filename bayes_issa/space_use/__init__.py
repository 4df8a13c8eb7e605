"""A parameterised walk, its paths and its utilisation distribution."""
