"""Recognising columns of identifiers and names, whose values stay at their site."""

import re

IDENTIFIER = re.compile(r"(?i:|#|id|index|no\.?|nr\.?|row|unnamed: 0|.*[\s_.-]id)|.*[a-z]I[Dd]")
PEOPLE = "patient|person|customer|client|user|employee|student|subject|participant|member|doctor"
PERSONAL_HEADER = re.compile(
    r"(?i)(.*[\s_.-])?((first|last|full|sur|fore|nach|vor)?names?|[ug]uid|identifier|e?mail|"
    rf"(tele)?phone|address|ssn|mrn|iban|passport|({PEOPLE}|account)[\s_.-]?(id|name|no|nr|number)"
    rf"|{PEOPLE})"
)
CONTACT = re.compile(r"\S+@\S+\.\w+|\+?\(?\d[\d ()-]{8,}|(?i:[\da-f-]{16,})")
FULL_NAME = re.compile(r"[^\W\d_]+\.?((,? |-|')[^\W\d_]+\.?){1,3}")
SERIAL = re.compile(r"(\D+)(\d{3,})")
YES_OR_NO = {"yes", "no", "y", "n", "true", "false", "0", "1"}
MANY_NAMES = 5


def looks_personal(header: str, values: list[str]) -> bool:
    """Return whether a column with this header and these distinct values identifies someone."""
    if {value.lower() for value in values} <= YES_OR_NO:
        return False
    if _names_people(header):
        return True
    values = values[:: len(values) // 200 + 1]
    serials = {(m[1], len(m[2])) if (m := SERIAL.fullmatch(it)) else None for it in values}
    return (
        sum(bool(CONTACT.fullmatch(it)) for it in values) > len(values) / 2
        or sum(map(_is_name, values)) >= max(MANY_NAMES, 0.8 * len(values))
        or (len(values) >= MANY_NAMES and len(serials) == 1 and None not in serials)
    )


def is_personal_value(header: str) -> bool:
    """Return whether what was taken for a column's name may be its first cell."""
    is_value = CONTACT.fullmatch(header) or SERIAL.fullmatch(header) or _is_name(header)
    return bool(is_value) and not _names_people(header)


def _names_people(header: str) -> bool:
    return bool(header and (IDENTIFIER.fullmatch(header) or PERSONAL_HEADER.fullmatch(header)))


def _is_name(text: str) -> bool:
    first, _, last = text.rpartition(" ")
    return bool(FULL_NAME.fullmatch(text)) and first[:1].isupper() and last[:1].isupper()
