"""Which texts in a column are the same value, and which stand for a gap."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from pulm.data.samples import listed
from pulm.decoding import tidy
from pulm.experiment.task import TaskSettings
from pulm.tables.cells import MISSING_TEXT, number

Label = int | float | str
Counts = dict[str, int]
"""The distinct texts of a column, each with its number of rows."""
DIGITS = re.compile(r"0*(\d+)(\.0)?")


def _without_period(text: str) -> str:
    return text.removesuffix(".") if len(text) > 2 else text


def spelling_key(text: str) -> str:
    """Return a key under which variant spellings of a text compare equal.

    `Biscoe`, `BISCOE` and `Biscoe.` share a key, as do `01341` and `1341`, but not `a` and `A`.
    """
    if digits := DIGITS.fullmatch(_without_period(text)):
        return digits[1]
    return _without_period(text).casefold() if len(text) > 2 else text


def canonical_label(label: Any) -> Label:
    """Return a label's canonical form, which is the same for `1`, `1.0` and `+1`."""
    if isinstance(label, str):
        value = number(label)
        if value is None or not math.isfinite(value):
            return spelling_key(tidy(label))
        label = value
    return int(label) if float(label).is_integer() and abs(label) < 2**63 else float(label)


def is_gap(text: str, task: TaskSettings) -> bool:
    if task.missing is None:
        return text.lower() in MISSING_TEXT
    return not text or text in task.missing


def distinct_spellings(counts: Counts, task: TaskSettings) -> set[str]:
    """Return the keys whose spellings are different values, since a site often uses two of them.

    Often means that the second spelling is in ten rows, or in at least two rows and a tenth as
    many as the first.
    """
    keys = [*map(spelling_key, counts)]
    if task.merge_case is False:
        return {*keys}
    if task.reading == 1 or task.merge_case:
        return {key for key in keys if task.reading == 1 and key.isdecimal()}
    spellings, groups = Counter(keys), defaultdict[str, Counter[str]](Counter)
    for key, (text, rows) in zip(keys, counts.items(), strict=True):
        if spellings[key] > 1:
            groups[key][_without_period(text)] += rows
    pairs = ((key, sorted(it.values())[-2:]) for key, it in groups.items() if len(it) > 1)
    return {key for key, (second, first) in pairs if second >= min(10, max(2, first / 10))}


def _key(text: str, apart: set[str], is_label: bool) -> Label:
    key = canonical_label(text) if is_label else spelling_key(text)
    return _without_period(text) if key in apart else key


def values_of(sites: Sequence[Counts], task: TaskSettings, is_label: bool = False) -> list[str]:
    """Return the distinct values among all sites' texts, each in its commonest spelling."""
    apart, total, found = set[str](), Counter[str](), dict[Label, str]()
    for counts in sites:
        apart |= distinct_spellings(counts, task)
        total.update(counts)
    for text, _ in total.most_common():
        found.setdefault(_key(text, apart, is_label), text)
    return sorted(found.values())


def agreed_values(
    title: str,
    by_node: dict[int, Counts],
    task: TaskSettings,
    notes: list[str],
    is_label: bool = False,
) -> list[str]:
    """Return the distinct values that the sites have named, and note each guess about them."""
    values = values_of([*by_node.values()], task, is_label)
    if "NA" in values and is_gap("NA", task) and not task.shape:
        # Beside EU or SA it is North America, but beside YES and NO it is a gap.
        others = {*values} - {"NA"}
        codes = {it for it in others if it.isalpha() and it.isupper()} - {"YES", "NO", "OK"}
        if codes == others and 2 in map(len, codes) and task.reading > 1 and task.missing is None:
            notes.append(f"""In {title}, 'NA' is a value. For a gap, set task.missing = ["NA"].""")
        else:
            values.remove("NA")
    alike = _shared_keys(values)
    if apart := [repr(it) for it in values if spelling_key(it) in alike and task.reading > 1]:
        notes.append(f"In {title}, kept {listed(apart)} apart (see task.merge_case).")
    keys = {node: {*map(canonical_label, counts)} for node, counts in by_node.items()}
    sites_with = Counter(key for own in keys.values() for key in own)
    varied = [node for node, own in keys.items() if len(own) > 1]
    odd = [node for node in varied if all(sites_with[it] == 1 for it in keys[node])]
    if odd and len(varied) > 1:
        notes.append(
            f"Warning: {title} has {listed([*by_node[odd[-1]]], 3)} at node {odd[-1]}, and no "
            "value in common with another site. If the sites mean the same, write it alike."
        )
    return values


def _shared_keys(values: Iterable[str]) -> set[str]:
    """Return the keys that several of these values share."""
    return {key for key, count in Counter(map(spelling_key, values)).items() if count > 1}


def indices_in(
    counts: Counts, known: Sequence[Label], task: TaskSettings, is_label: bool = False
) -> dict[str, int | None]:
    """Return the index in `known` of each text, or None if it is not there."""
    values = [tidy(str(it)) for it in known]
    apart = distinct_spellings(counts, task) | _shared_keys(values)
    places = {_key(value, apart, is_label): place for place, value in enumerate(values)}
    return {text: places.get(_key(text, apart, is_label)) for text in counts}
