"""Yes and no, as people and programs write them."""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Bools
from roadmirror.tables.numbers import BLANKS
from roadmirror.tables.rows import Rows

# Spreadsheets translate TRUE and FALSE, and Access writes -1 for true.
_YES = "true t yes y on 1 -1 wahr ja vrai oui verdadero verdadeiro vero waar sant sand si sí sim"
_NO = "false f no n off 0 falsch nein faux non falso onwaar falskt falsk nee nej não"


class Flags(NamedTuple):
    """A cell that is none of the three is empty."""

    yes: Bools
    no: Bools
    garbled: Bools


def read_flags(rows: Rows, name: str) -> Flags:
    if name not in rows.cells:
        return Flags(*np.zeros((3, len(rows)), bool))
    text = rows.text(name).fill_null("").str.normalize("NFKC").str.strip_chars().str.to_lowercase()
    text = text.str.replace(r"[.,]0+$", "")
    yes, no, blank = (text.is_in(words).to_numpy() for words in (_YES.split(), _NO.split(), BLANKS))
    return Flags(yes, no, ~(yes | no | blank))
