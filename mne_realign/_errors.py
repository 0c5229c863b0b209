"""Tell users of a failure briefly."""


def describe(error: Exception) -> str:
    """Put an exception's message on one line."""
    message = " ".join(str(error).split())
    expected = isinstance(error, ValueError | OSError | RuntimeError | ImportError)
    return message if expected and message else f"{type(error).__name__}: {message}"
