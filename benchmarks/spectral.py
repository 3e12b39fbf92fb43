"""Transition laws and filters for any smooth scalar model, by NumPy and SciPy alone."""

import numpy as np
from scipy import linalg, stats


class Spectral:
    """The forward equation on a periodic grid. `pieces` are (length, drift, sigma), with functions of the nodes."""

    def __init__(self, low, high, count=256):
        self.x, self.width = np.linspace(low, high, count, endpoint=False, retstep=True)
        self._taper = np.exp(-(np.linspace(-1.12, 1.12, count + 1)[:-1] ** 30))  # so that the drift is periodic too
        self._waves = 2j * np.pi * np.fft.fftfreq(count, self.width)

    def kernel(self, *pieces):
        """To × from, in probabilities. A fourth entry of a piece is the rate and the density of its jumps."""
        first, second = (linalg.circulant(np.fft.ifft(self._waves**k).real) for k in (1, 2))
        total = np.eye(len(self.x))
        for length, drift, sigma, *jumps in pieces:
            generator = second * sigma(self.x) ** 2 / 2 - first * drift(self.x) * self._taper
            for rate, density in jumps:
                generator = generator + rate * (density(self.x[:, None] - self.x) * self.width - np.eye(len(self.x)))
            total = linalg.expm(length * generator) @ total
        return total

    def at(self, x):
        """The weights that interpolate at each x."""
        return (np.exp(np.multiply.outer(x, self._waves)) @ np.exp(-np.outer(self._waves, self.x))).real / len(self.x)

    def log_density(self, x, x0, *pieces):
        return np.log(self.at(x) @ self.kernel(*pieces) @ self.at(x0) / self.width)

    def below(self, masses, nodes):
        """For each column of masses, the probability up to its node."""
        waves = np.where(self._waves == 0, np.inf, self._waves)[:, None]
        running = np.fft.ifft(np.fft.fft(masses / self.width, axis=0) / waves, axis=0).real
        return (running - running[0])[nodes, np.arange(len(nodes))] + nodes / len(self.x)

    def log_likelihood(self, y, noise, first, kernels):
        """Of noisy readings, from the law `first`."""
        masses, total = first.pdf(self.x) * self.width, 0.0
        for value, kernel in zip(y, [np.eye(len(self.x)), *kernels]):
            masses = kernel @ masses * (1 if np.isnan(value) else stats.norm(self.x, noise).pdf(value))
            total, masses = total + np.log(masses.sum()), masses / masses.sum()
        return total
