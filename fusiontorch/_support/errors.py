"""The errors that callers may want to tell apart."""


class UnsupportedProblemError(ValueError):
    """The scheme cannot solve this problem. The message names one that can."""


class ProblemTooLargeError(MemoryError, ValueError):
    """The problem's edges would not fit in memory. Raised before they are allocated."""
