"""The error that users are meant to see. It lives here because the kernels have limits of their own."""


class InputError(ValueError):
    """A model, value, option or file cannot be used. The message says why.

    Examples
    --------
    >>> try:
    ...     ff.sweep("prawn", {"sigmaa": 1})
    ... except ff.InputError as error:
    ...     print(error)
    unknown parameter 'sigmaa'. Did you mean 'sigma'?
    """
