"""The methods of a fit that give the numbers of a report."""

from gamncv.results.effects import Effects


class Quantities(Effects):
    """A base of `GAM`."""
