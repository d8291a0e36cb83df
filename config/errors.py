"""The error that users see."""


class InputError(Exception):
    """Something the user gave us cannot be used. The message is shown as it is, with no traceback.

    It names the file, line or field, and the cause.
    """


def cause(error: BaseException) -> str:
    """An exception's own words, without an errno or a repeated file name."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
