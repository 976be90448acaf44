"""The rows as the solvers read them: checked, numbered, and multiplied with each other."""
