"""Failures that the caller tells apart by their gRPC status."""


class InputError(Exception):
    """The user's files are at fault, so trying again cannot help."""


class UnknownHandleError(Exception):
    """A handle was released, or belongs to a sidecar that has since ended."""


class CancelledError(Exception):
    """The caller no longer waits for the result."""
