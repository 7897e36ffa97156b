"""The methods of a fit for distributed lags."""

from gamncv.results.effects import Effects


class DistributedLags(Effects):
    """A base of `GAM`."""
