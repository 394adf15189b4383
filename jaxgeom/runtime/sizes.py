"""The sizes that a plain call's data are padded to, so that few programs are compiled.

The rule is that the less the padding costs, the coarser the steps.
"""

# One small problem is padded to the first of these shapes that holds it. The work on that padding
# takes less time than the rest of the call.
SMALL_SHAPES = (64, 4), (1024, 12)
# A CPU only copies a slice's padding. For the first two sizes, that costs about as much as a
# launch. The last is large enough to hide the launches of a long batch.
_SLICE_ELEMENTS = 2**12, 2**16, 2**20


def bucket(length: int, row_size: int) -> int:
    """For `length` rows of `row_size` numbers: steps of four times, of twice, or of an eighth."""
    power = 1 << max(length - 1, 0).bit_length()
    if power * row_size <= 2**13:
        return max(32, power if power.bit_length() % 2 == 0 else 2 * power)
    if power * row_size <= 2**21:
        return power
    step = max(1, power // 8)
    return -(-length // step) * step


def slice_length(problems: int, elements: int, whole: bool) -> int:
    """For a batch of problems with `elements` numbers each: one of three powers of two.

    With `whole`, a long batch is padded to a power of two and is not cut.
    """
    small, middle, large = (1 << max((n // elements).bit_length() - 1, 0) for n in _SLICE_ELEMENTS)
    if problems <= middle:
        return small if problems <= small else middle
    if whole:
        return 1 << (problems - 1).bit_length()
    return middle if problems < large else large
