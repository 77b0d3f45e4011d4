"""A straight calibration line, and the way back from a signal to a concentration."""

from dataclasses import dataclass

import numpy as np

from mlinc.algebra.products import Array

LEVEL = 0.95


@dataclass(frozen=True, eq=False)
class Line:
    """The least-squares line `signal` = intercept + slope × `known`, through three or more standards."""

    known: Array
    signal: Array

    @property
    def spread(self) -> float:
        """Sxx, the sum of squares of the known amounts about their mean."""
        return float(((self.known - self.known.mean()) ** 2).sum())

    @property
    def slope(self) -> float:
        return float((self.known - self.known.mean()) @ (self.signal - self.signal.mean()) / self.spread)

    @property
    def intercept(self) -> float:
        return float(self.signal.mean() - self.slope * self.known.mean())

    @property
    def residuals(self) -> Array:
        return self.signal - self.intercept - self.slope * self.known

    @property
    def correlation(self) -> float:
        """0 if the signal is the same in all standards."""
        if not np.ptp(self.signal):
            return 0.0
        return float(np.clip(self.slope * self.known.std() / self.signal.std(), -1, 1))

    @property
    def margin(self) -> float:
        """t × s: Student's quantile times the standard deviation about the line."""
        from scipy.special import stdtrit

        freedom = len(self.known) - 2
        return float(stdtrit(freedom, (1 + LEVEL) / 2) * np.sqrt(self.residuals @ self.residuals / freedom))

    @property
    def significant(self) -> bool:
        """Whether the slope's confidence interval excludes 0."""
        return self.slope**2 * self.spread > self.margin**2

    def estimate(self, signal: Array) -> Array:
        return (signal - self.intercept) / self.slope

    def interval(self, signal: Array) -> tuple[Array, Array]:
        """The amounts x whose prediction interval holds the signal y (Fieller, 1954).

        They solve (y − a − b x)² ≤ t²s² (1 + 1/n + (x − x̄)² / Sxx). Unless the slope is significant, they
        have no bounds, and both ends are NaN.
        """
        if not self.significant:
            return np.full(len(signal), np.nan), np.full(len(signal), np.nan)
        shrinkage = 1 - self.margin**2 / (self.slope**2 * self.spread)
        offset = self.estimate(signal) - self.known.mean()
        variance = shrinkage * (1 + 1 / len(self.known)) + offset**2 / self.spread
        half = self.margin / abs(self.slope) * np.sqrt(variance)
        return self.known.mean() + (offset - half) / shrinkage, self.known.mean() + (offset + half) / shrinkage

    def leave_one_out_error(self) -> float:
        """The root mean square error of each standard's estimate, from the line through the others.

        A standard without which the others give no line, such as the only one above 0, is passed over.
        """
        errors = []
        for left in range(len(self.known)):
            others = Line(np.delete(self.known, left), np.delete(self.signal, left))
            if np.ptp(others.known) and others.slope:
                errors.append(others.estimate(self.signal[left]) - self.known[left])
        return float(np.sqrt(np.mean(np.square(errors)))) if errors else np.nan
