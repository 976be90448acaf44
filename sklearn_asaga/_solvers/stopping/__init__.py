"""When a fit ends, which point it returns, and what the user is told."""
