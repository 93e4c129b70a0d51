"""The size past which a request is refused rather than left to exhaust memory."""

MAX_NUMBERS = 250_000_000
# A fit holds several dense square matrices of this order, each of nearly `MAX_NUMBERS` numbers.
MAX_COEFFICIENTS = 15_000


def require_few_coefficients(count: int, what: str, remedy: str) -> None:
    """Refuse more than `MAX_COEFFICIENTS` coefficients before their columns are built."""
    if count > MAX_COEFFICIENTS:
        raise ValueError(
            f"{what} would need {count:,} coefficients, over the limit of {MAX_COEFFICIENTS:,}. "
            + remedy
        )


def require_fits(
    rows: int, columns: int, what: str, remedy: str, error: type[ValueError] = ValueError
) -> None:
    """Refuse a dense table of more than `MAX_NUMBERS` numbers before it is allocated."""
    if int(rows) * int(columns) > MAX_NUMBERS:
        raise error(
            f"{what} would take {rows:,} x {columns:,} numbers, over the limit of "
            f"{MAX_NUMBERS:,} ({MAX_NUMBERS * 8 / 1e9:g} GB). {remedy}"
        )
