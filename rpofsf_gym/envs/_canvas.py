"""Drawing frames with NumPy alone, so that rendering needs no extra."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._support.validation import Array, Box

Colour: TypeAlias = tuple[int, int, int]

WIDTH = 640
INK: Colour = (40, 44, 52)
GREY: Colour = (200, 203, 208)
LIMIT: Colour = (200, 40, 50)
ENCLOSURE: Colour = (60, 170, 230)
INTERVENTION: Colour = (240, 150, 20)
HAZARD: Colour = (245, 190, 185)
FORECAST: Colour = (225, 150, 145)
TUBE: Colour = (20, 100, 200)
GOAL: Colour = (40, 160, 90)


class Canvas:
    """An image of the region `|x| <= half_width`, with square pixels and `y` upward."""

    def __init__(self, half_width: float, bottom: float, height: int) -> None:
        self.pixel = 2 * half_width / WIDTH
        self._x = (np.arange(WIDTH) + 0.5) * self.pixel - half_width
        self._y = (np.arange(height)[::-1] + 0.5) * self.pixel + bottom
        self.pixels = np.full((height, WIDTH, 3), 255, np.uint8)

    def _window(
        self, first: Sequence[float], second: Sequence[float], reach: float
    ) -> tuple[Array, Array, NDArray[np.uint8]]:
        """`x`, `y` and the pixels within `reach` of the box with these corners."""
        spans = []
        for axis, places in enumerate((self._x, self._y)):
            low, high = sorted((first[axis], second[axis]))
            (near,) = np.nonzero(
                (places >= low - reach - self.pixel) & (places <= high + reach + self.pixel)
            )
            spans.append(slice(near[0], near[-1] + 1) if len(near) else slice(0))
        columns, rows = spans
        return self._x[None, columns], self._y[rows, None], self.pixels[rows, columns]

    def _paint(self, pixels: NDArray[np.uint8], distance: Array, colour: Colour) -> None:
        """Fill where the signed distance is negative, with a soft edge."""
        cover = np.clip(0.5 - distance / self.pixel, 0, 1)
        touched = cover > 0
        share = cover[touched][:, None]
        pixels[touched] = (1 - share) * pixels[touched] + share * np.array(colour)

    def box(self, low: Sequence[float], high: Sequence[float], colour: Colour) -> None:
        x, y, pixels = self._window(low, high, 0)
        across = np.maximum(low[0] - x, x - high[0])
        self._paint(pixels, np.maximum(across, np.maximum(low[1] - y, y - high[1])), colour)

    def outline(
        self, low: Sequence[float], high: Sequence[float], reach: float, colour: Colour
    ) -> None:
        """Of all that lies within `reach` of a box."""
        x, y, pixels = self._window(low, high, reach)
        beyond = (np.maximum(low[k] - v, v - high[k]).clip(0) for k, v in enumerate((x, y)))
        self._paint(pixels, abs(np.hypot(*beyond) - reach) - self.pixel / 2, colour)

    def disc(self, centre: Sequence[float], radius: float, colour: Colour) -> None:
        x, y, pixels = self._window(centre, centre, radius)
        self._paint(pixels, np.hypot(x - centre[0], y - centre[1]) - radius, colour)

    def line(
        self, start: Sequence[float], end: Sequence[float], colour: Colour, thickness: float = 3
    ) -> None:
        radius = thickness * self.pixel / 2
        x, y, pixels = self._window(start, end, radius)
        x, y, dx, dy = x - start[0], y - start[1], end[0] - start[0], end[1] - start[1]
        along = np.clip((x * dx + y * dy) / (dx * dx + dy * dy + 1e-12), 0, 1)
        self._paint(pixels, np.hypot(x - along * dx, y - along * dy) - radius, colour)


def draw_gauges(bounds: Box, state: Array, enclosure: Box | None, intervened: bool) -> Canvas:
    """One bar per state between its limits. The side panels light up on an intervention."""
    canvas = Canvas(1.25, 0.0, 16 + 24 * len(state))
    centre, half = (bounds[0] + bounds[1]) / 2, (bounds[1] - bounds[0]) / 2

    def place(values: Array) -> Array:
        return np.clip(np.nan_to_num((values - centre) / half), -1.12, 1.12)

    for index, value in enumerate(place(state)):
        y, tall = (24 * (len(state) - index) - 4) * canvas.pixel, 8 * canvas.pixel
        canvas.line((-1, y), (1, y), GREY)
        if enclosure is not None:
            low, high = (place(end)[index] for end in enclosure)
            canvas.box((low - canvas.pixel, y - tall), (high + canvas.pixel, y + tall), ENCLOSURE)
        for side in (-1, 1):
            canvas.line((side, y - tall), (side, y + tall), LIMIT)
        canvas.line((value, y - tall / 2), (value, y + tall / 2), INK, 2)
    for edge in (-1.2, 1.2) if intervened else ():
        canvas.box((edge - 0.05, 0), (edge + 0.05, 10), INTERVENTION)
    return canvas
