"""The exceptions. The native module builds them from positional arguments."""

Site = tuple[str, int, int]


class Error(Exception):
    """The base of every advm exception.

    Attributes:
        file, line, column: The place in the source, or `None` where there is none.
        point: In a batch, the index of the point that failed; otherwise `None`.
    """

    file: str | None
    line: int | None
    column: int | None

    def __init__(self, message: str, site: Site | None = None) -> None:
        super().__init__(message)
        self.file, self.line, self.column = site or (None, None, None)
        self.point: int | None = None

    def __str__(self) -> str:
        message = super().__str__()
        return message if self.point is None else f"at point {self.point}: {message}"


class GuardError(Error):
    """A replay would have taken another branch than the recording did.

    Attributes:
        left, right: The values compared at the replay.
    """

    def __init__(
        self,
        message: str,
        site: Site | None = None,
        left: float | None = None,
        right: float | None = None,
    ) -> None:
        super().__init__(message, site)
        self.left, self.right = left, right


class BudgetError(Error):
    """The memory budget is too small.

    Attributes:
        minimum: The smallest budget that works, in bytes.
    """

    def __init__(self, message: str, site: Site | None = None, minimum: int | None = None) -> None:
        super().__init__(message, site)
        self.minimum = minimum


class ConversionError(Error, TypeError):
    """A recorded value was about to become a plain number, which the tape could not follow."""


class InputError(Error, ValueError):
    """An argument has the wrong length, shape, name or value."""


class RecordingError(Error):
    """The function cannot be recorded, for instance because it uses a value of another tape."""


class SolverError(Error):
    """A matrix is singular, an iteration did not converge, or an external function failed."""


class TapeFileError(Error):
    """A tape file is truncated, corrupt, foreign or of a newer version."""


class ModelError(Error):
    """A model or an `.nl` file has a mistake."""


class InternalError(Error):
    """A bug in advm."""
