"""What histozarr raises and warns about."""


class InputError(ValueError):
    """Input that cannot be used. The message names the file or key, the cause and the mend."""


class InputWarning(UserWarning):
    """Input that was used, but could have been read another way."""
