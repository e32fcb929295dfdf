"""Text cells that a spreadsheet will not run as formulas, and the way back.

A risky cell gets an apostrophe in front. So does a cell that already looks guarded, which makes
the step reversible. Signed digits, such as the id ``-4711#2``, can run nothing and stay as is.
"""

import polars as pl

_RISKY = r"'*(?:[\t\r]|\s*[=@＝＠]|\s*[-+＋－][0-9#_.]*[^0-9#_.])"


def guard(text: pl.Expr) -> pl.Expr:
    return text.str.replace(f"^({_RISKY})", "'${1}")


def unguard(text: pl.Expr) -> pl.Expr:
    """Undo ``guard``, and also ``="007"``, by which other programs keep leading zeros."""
    return text.str.replace(r'^="([^"]*)"$', "${1}").str.replace(f"^'({_RISKY})", "${1}")
