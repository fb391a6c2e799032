"""The two ways in which pulm stops. Their text is shown to the user as it is, with no traceback."""


class PulmError(Exception):
    """A failure whose message names the cause and the remedy."""

    status = 1


class InputError(PulmError):
    """A setting, file or argument is wrong. Trying again unchanged will not help."""

    status = 2


class RunError(PulmError):
    """A run that had started could not go on."""
