"""Numbers written as text, a whole column at a time. Arrow converts them, with exact rounding."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pmfi.arrays import Array
from pmfi.files.tables.fields import GROUPING, LIMIT, NUMBER

OTHER_MARK = {".": ",", ",": "."}
_SCREENED = 50  # Cells. Most columns that fail a test do so this early, which saves the rest.
_EXACT_WHOLE = 2**53  # Floating point merges whole numbers from here on.
_LONGEST_CODE = 16  # Characters. A longer fraction was written by a program, as a number.


def characters(texts: pa.StringArray) -> bytes:
    """The bytes of every cell, run together. A slice may give those of its neighbours too."""
    data = texts.buffers()[2]
    return b"" if data is None else data.to_pybytes()


def other_characters(texts: pa.StringArray) -> bytes:
    """The bytes that are not digits, signs, marks or slashes, which are one range in ASCII."""
    content = np.frombuffer(characters(texts), np.uint8)
    return content[(content < ord("+")) | (content > ord("9"))].tobytes()


def matching(texts: pa.ChunkedArray, pattern: str) -> pa.ChunkedArray:
    """Which cells match as a whole, in any letter case. A missing one gives null."""
    return pc.match_substring_regex(texts, f"(?i)^(?:{pattern})$")


def all_match(texts: pa.ChunkedArray, pattern: str) -> bool:
    """Whether every cell that is not missing matches."""
    # Arrow compiles a pattern anew for each call, which in a wide table costs more than the search.
    compiled = re.compile(pattern, re.ASCII | re.IGNORECASE)
    if not all(map(compiled.fullmatch, texts[:_SCREENED].drop_null().to_pylist())):
        return False
    return len(texts) <= _SCREENED or pc.all(matching(texts, pattern), min_count=0).as_py()


def quantity(mark: str) -> str:
    """The pattern of a number or a detection limit with this decimal mark."""
    return f"(?:{LIMIT})?(?:{NUMBER[mark].pattern})"


def with_points(texts: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    """Numbers or limits with a decimal point, a plain minus and no grouping of thousands."""
    grouped = rf"(\d)[{OTHER_MARK[mark]}{GROUPING}]"
    texts = pc.replace_substring_regex(texts, grouped, r"\1")
    return pc.replace_substring(pc.replace_substring(texts, "−", "-"), ",", ".")


def as_numbers(texts: pa.ChunkedArray, mark: str) -> Array | None:
    """The values, with NaN for missing, if every cell is a number with this decimal mark."""
    if not all_match(texts[:_SCREENED], NUMBER[mark].pattern):
        return None
    values, start = np.empty(len(texts)), 0
    for chunk in texts.chunks:
        if (part := _convert(chunk, mark)) is None:
            return None
        values[start : (start := start + len(chunk))] = part
    return values


def _convert(texts: pa.StringArray, mark: str) -> Array | None:
    if mark == "." or b"." not in characters(texts):
        with suppress(pa.ArrowInvalid):
            values = _floats(texts if mark == "." else _commas_as_points(texts))
            # Arrow makes infinity of a code such as 1E2345.
            if np.count_nonzero(np.isfinite(values)) == len(texts) - texts.null_count:
                return values
    if not all_match(texts, NUMBER[mark].pattern):
        return None
    return _floats(pc.ascii_ltrim(with_points(texts, mark), "+"))


def _floats(texts: pa.StringArray) -> Array:
    return texts.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _commas_as_points(texts: pa.StringArray) -> pa.StringArray:
    """The lengths stay the same, so all cells can change at once."""
    content = pa.py_buffer(characters(texts).replace(b",", b"."))
    buffers = [*texts.buffers()[:2], content]
    return pa.Array.from_buffers(texts.type, len(texts), buffers, offset=texts.offset)


def written_whole(texts: pa.ChunkedArray, mark: str) -> bool:
    """Whether no number has a fraction or an exponent."""
    return all_match(texts, f"[^{mark}ei]*")


def too_long(texts: pa.ChunkedArray, values: Array, mark: str) -> bool:
    """Whether a whole number has more digits than floating point keeps, as an identifier may."""
    large = (values >= _EXACT_WHOLE) | (values <= -_EXACT_WHOLE)
    return bool(large.any() and pc.any(matching(texts.filter(large), f"[^{mark}ei]*")).as_py())


def distinct_codes(texts: pa.ChunkedArray, values: Array, mark: str) -> list[str]:
    """Some texts that are one number and may be different codes, such as 1.1 and 1.10, if any."""
    doubtful = values[np.concatenate([_is_padded(chunk, mark) for chunk in texts.chunks])]
    if not len(doubtful := doubtful[~np.isnan(doubtful)]):
        return []
    spelt = pa.chunked_array([texts.filter(pc.is_in(values, pa.array(doubtful))).unique()])
    if len(spelt) == len(np.unique(doubtful)):
        return []
    numbers = as_numbers(spelt, mark)
    assert numbers is not None
    _, places, counts = np.unique(numbers, return_inverse=True, return_counts=True)
    alike = counts[places] > 1
    spelt, groups = spelt.filter(alike), dict[float, dict[str, str]]()
    plain = with_points(spelt, mark).to_pylist()
    for value, text, digits in zip(numbers[alike], spelt.to_pylist(), plain, strict=True):
        digits = re.sub(r"^\.", "0.", digits.lstrip("+-").lower())
        # Programs write 1e+05 or inf for a number, and codes do not look like that.
        if not re.search("e[-+]|inf", digits) and (digits.isdigit() or len(text) <= _LONGEST_CODE):
            groups.setdefault(value, {})[digits] = text
    for group in groups.values():
        # Programs also differ on 1 and 1.0, so files that were joined have both.
        codes = [text for x, text in group.items() if not any(y.startswith(f"{x}.") for y in group)]
        if len(codes) > 1:
            return codes
    return []


def _is_padded(texts: pa.StringArray, mark: str) -> Array:
    """Which cells have a needless zero or an exponent without a sign. Of two codes, one does."""
    written, zero = characters(texts), ord("0")
    content, fractions = np.frombuffer(written, np.uint8), mark.encode() in written
    bounds = np.frombuffer(texts.buffers()[1], np.int32)[texts.offset :][: len(texts) + 1]
    lengths, padded = np.diff(bounds), np.zeros(len(texts), bool)
    cells = np.flatnonzero((lengths > 1) & ((lengths <= _LONGEST_CODE) | (not fractions)))
    starts, ends = bounds[cells], bounds[cells + 1]
    padded[cells] = (content[starts] == zero) & (content[starts + 1] >= zero)
    if fractions:
        padded[cells] |= content[ends - 1] == zero
    if b"e" in written or b"E" in written:
        padded[cells] |= matching(texts.take(cells), r".*e\d+").fill_null(False).to_numpy(False)
    return padded
