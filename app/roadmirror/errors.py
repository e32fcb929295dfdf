"""The errors that users are meant to see. Each message names the cause and the remedy."""


class RoadmirrorError(Exception):
    """A fault that the user can mend. ``code`` is stable; the wording is not."""

    code = "error"

    def __init__(self, message: str, code: str | None = None) -> None:
        super().__init__(message)
        if code is not None:
            self.code = code


class InputError(RoadmirrorError, ValueError):
    """A file, request or argument cannot be used as it is."""

    code = "bad_input"


class TooLargeError(InputError):
    """A request is past a stated limit."""

    code = "too_large"


class NotFoundError(RoadmirrorError):
    """A request names something that does not exist."""

    code = "not_found"


class ModelError(RoadmirrorError):
    """A stored model is missing, damaged or from a newer release."""

    code = "bad_model"


class StateError(RoadmirrorError):
    """The log cannot be opened or written. Nothing that was acknowledged is lost."""

    code = "state_unavailable"
