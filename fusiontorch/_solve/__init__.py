"""The problem, the loop that solves it, and what that returns."""
