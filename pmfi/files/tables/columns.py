"""From a column of text to its type: missing values, numbers, limits, truth values or text."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pmfi.arrays import Array
from pmfi.errors import listing
from pmfi.files.tables import numbers
from pmfi.files.tables.decimals import Decimals
from pmfi.files.tables.fields import LIMIT, NUMBER, tidy
from pmfi.files.tables.missing import Missing
from pmfi.files.tables.stored import Request

# Where under half of so many first cells are distinct, each distinct text is converted only once.
_SAMPLED = 10_000
_JOINED = 64  # Pieces, of a block each. Together they stay far below Arrow's limit of 2 GB.
_NULL = pa.scalar(None, pa.string())


def convert_column(chunks: list[pa.StringArray], request: Request, decimals: Decimals) -> pd.Series:
    """The column that these cells hold. It empties `chunks`, to free their memory as it goes."""
    places = None
    if sum(map(len, chunks)) < _SAMPLED * len(chunks) / 2:  # A wide table comes in small pieces.
        chunks[:] = [
            pa.concat_arrays(chunks[k : k + _JOINED]) for k in range(0, len(chunks), _JOINED)
        ]
    first = pa.chunked_array(chunks, pa.string())[:_SAMPLED]
    if 2 * len(first.unique()) < len(first):
        coded = pa.chunked_array(chunks).dictionary_encode("encode").combine_chunks()
        chunks[:], places = [coded.dictionary], coded.indices.to_numpy()
    del first
    for k, chunk in enumerate(chunks):
        chunks[k] = tidy_cells(chunk, request.missing)
    texts = pa.chunked_array(chunks, pa.string())
    chunks.clear()
    column = _text(texts) if request.as_text else _convert_cells(texts, request, decimals)
    return column if places is None else pd.Series(column.array.take(places), dtype=column.dtype)


def tidy_cells(texts: pa.StringArray, missing: Missing) -> pa.StringArray:
    """Cells without surrounding space, and null where they hold a word for a missing value."""
    unusual = numbers.other_characters(texts).translate(None, b"eE")
    if not unusual.isascii():
        coded = texts.dictionary_encode()
        words = [tidy(text) for text in coded.dictionary.to_pylist()]
        kept = [None if missing.has_word(word) else word for word in words]
        return pa.array(kept, pa.string()).take(coded.indices)
    if unusual:
        texts = pc.ascii_trim_whitespace(texts)
    elif not missing.declared and pc.min(pc.binary_length(texts)).as_py() not in (0, 1):
        return texts  # Only "" and "." are markers without a letter.
    folded = pc.ascii_lower(texts)
    absent = pc.is_in(folded, pa.array(missing.words))
    if not absent.true_count:
        return texts
    missing.found.update(folded.filter(absent).unique().to_pylist())
    return pc.if_else(absent, _NULL, texts)


def _convert_cells(texts: pa.ChunkedArray, request: Request, decimals: Decimals) -> pd.Series:
    mark = decimals.mark(request.name, texts)
    if mark and (values := numbers.as_numbers(texts, mark)) is not None:
        return _numeric(texts, values, mark, request, decimals.notes)
    texts = _without_codes(texts, mark or ".", request.missing)
    if numbers.all_match(texts, "true|false"):
        truths = numbers.matching(texts, "true").to_pandas()
        return truths.astype("boolean" if texts.null_count else bool)
    if mark and numbers.all_match(texts, numbers.quantity(mark)):
        return _text(numbers.with_points(texts, mark))
    return _text(texts)


def _numeric(
    texts: pa.ChunkedArray, values: Array, mark: str, request: Request, notes: list[str]
) -> pd.Series:
    """Numbers, unless that would merge values that the file tells apart."""
    column = request.missing.without_codes(pd.Series(values, copy=False))
    values = column.to_numpy()
    if numbers.too_long(texts, values, mark):
        return _text(texts).mask(column.isna())
    if codes := numbers.distinct_codes(texts, values, mark):
        notes.append(
            f"Column {request.name!r} has {listing(codes)}, so it is kept as text. They differ as "
            "clusters, strata or declared categories, and are one number otherwise. If they are "
            "different codes, confirm it with text= (--text); if not, write them the same."
        )
        return _text(numbers.with_points(texts, mark)).mask(column.isna())
    whole = not column.hasnans and numbers.written_whole(texts, mark)
    return column.astype(np.int64) if whole else column


def _without_codes(texts: pa.ChunkedArray, mark: str, missing: Missing) -> pa.ChunkedArray:
    """Text in which a code is missing however it is written, such as -99.0 for -99."""
    if not missing.codes:
        return texts
    numeric = pc.if_else(numbers.matching(texts, NUMBER[mark].pattern), texts, _NULL)
    values = pd.Series(numbers.as_numbers(numeric, mark))
    coded = missing.without_codes(values).isna() & values.notna()
    return pc.if_else(coded.to_numpy(), _NULL, texts)


def _text(texts: pa.ChunkedArray) -> pd.Series:
    column = texts.to_pandas()
    return column.where(column.notna(), np.nan) if column.dtype == object else column


def with_plain_limits(column: pd.Series, request: Request, decimals: Decimals) -> pd.Series:
    """Stored text, with decimal points throughout if it is numbers and detection limits."""
    texts = pa.chunked_array([pa.array(column.to_numpy(object), pa.string(), from_pandas=True)])
    if request.as_text or not pc.any(numbers.matching(texts, f"{LIMIT}.*")).as_py():
        return column
    return convert_column(texts.chunks, request, decimals)
