"""The one family of errors that mac_ros raises on purpose."""


class MacRosError(Exception):
    """A failure whose message names the cause, fit to show to a user as it is."""


class InputError(MacRosError, ValueError):
    """A file, factor, argument or parameter that cannot be used."""


class SolveError(MacRosError):
    """A numerical solve that failed."""


class StoreError(MacRosError):
    """Saved state that cannot be opened or written."""
