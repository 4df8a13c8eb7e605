"""The compiled code that draws a step. `jit` keys its cache on every file here."""
