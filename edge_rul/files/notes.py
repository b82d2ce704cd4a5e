"""Notes on a file. A plain string only informs; these kinds are also worth a warning."""


class Caution(str):
    """Something that the user should know before trusting the numbers."""


class Loss(Caution):
    """Rows or files were left out."""


class Guess(Caution):
    """The file did not say, so something was inferred."""
