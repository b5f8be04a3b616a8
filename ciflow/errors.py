"""What ciflow raises and warns."""


class CaseError(ValueError):
    """The input is wrong. The message names the element, or the file and line, and the cause."""


class CaseWarning(UserWarning):
    """The input was solved, but not all of it, or not in the way that its author may expect."""
