"""The small model of a linearisation: a basis, the steps projected on it, and their Riccati recursion."""
