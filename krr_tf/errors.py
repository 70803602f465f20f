"""What the library raises and warns of."""


class KrrError(ValueError):
    """A problem that the user can mend. The message names its cause and, if any, the file."""


class KrrWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""
