"""What an effect method is."""

from typing import Protocol

from lavareg._numerics.effects.covariance import Covariance
from lavareg._numerics.effects.target import Target, Weighting
from lavareg._numerics.rows.source import Source
from lavareg._numerics.tuning.settings import Settings


class EffectMethod(Protocol):
    """How a target's weights are found. ``assumes`` is its note in the summary.

    ``is_random`` says that it draws random numbers.
    """

    covariance: Covariance
    is_random: bool
    assumes: str

    def weigh(self, source: Source, target: Target, settings: Settings) -> Weighting:
        """Select controls, and fit."""
