"""The warning that a result may be less accurate than was asked, and the error for bad input."""


class ConvergenceWarning(UserWarning):
    """The accuracy that was sought was missed; the solver's `report` says by how much."""


class InputError(ValueError):
    """The user's input is at fault. The command exits with status 2 for this, and for no other ValueError."""
