"""The one warning that says a result may be less accurate than was asked."""


class ConvergenceWarning(UserWarning):
    """The accuracy that was sought was missed; the solver's `report` says by how much."""
