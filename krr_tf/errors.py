"""What the library raises and warns of."""


class KrrError(ValueError):
    """A problem that the user can mend. The message names its cause and, if any, the file.

    >>> import krr_tf
    >>> try:
    ...     krr_tf.load("no-such-folder")
    ... except krr_tf.KrrError as error:
    ...     print(error)
    no-such-folder is not a model: ...
    """


class KrrWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it.

    Make doubts fatal, here about a source that is far from all the measured ones:

    >>> import warnings
    >>> import krr_tf
    >>> train, _ = krr_tf.simulate([300], sources=16, receivers=16, max_order=3)
    >>> model = krr_tf.fit(train, kernel="uniform")
    >>> with warnings.catch_warnings(action="error", category=krr_tf.KrrWarning):
    ...     krr_tf.predict(model, [[9.0, 9.0, 9.0]], model.receivers)
    Traceback (most recent call last):
    krr_tf.errors.KrrWarning: Positions lie far outside ...
    """
