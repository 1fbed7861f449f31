"""How many samples to take at once, so that a run reports and saves every few seconds."""

_FIRST_SIZE = 4
_TARGET_SECONDS = 10.0  # a chunk may take twice that, and still be well within half a minute
_MOST_GROWTH = 64
_CHEAP_DOUBLING = 1.5  # twice the samples in under this many times the time


class Pace:
    """The size of the next chunk, set by the last one's time, up to `most`.

    In torch, and most of all on a GPU, a call can take long however few its samples. Smaller chunks
    would then only slow the run down. So the size keeps doubling until that nearly doubles the
    time, and never falls below the last size that was cheap to reach.
    """

    def __init__(self, most: int) -> None:
        self.most, self.size = most, min(most, _FIRST_SIZE)
        self._least = 1
        self._probing = True
        self._seconds_at_half: float | None = None  # if the last size was half of this one

    def record(self, seconds: float) -> None:
        """Take the time that a chunk of `size` samples took, and choose the next `size`."""
        if self._seconds_at_half is not None:
            if seconds < _CHEAP_DOUBLING * self._seconds_at_half:
                self._least = self.size
            else:
                self._probing = False
        growth = _TARGET_SECONDS / max(seconds, _TARGET_SECONDS / _MOST_GROWTH)
        self._seconds_at_half = None
        if growth < 2 and self._probing and 2 * self.size <= self.most:
            growth, self._seconds_at_half = 2, seconds
        self.size = min(self.most, max(self._least, int(self.size * growth)))
