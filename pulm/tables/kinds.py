"""Deciding from all sites' counts whether a column holds numbers, text, or nothing of use."""

import json
from collections import defaultdict
from collections.abc import Mapping

from pulm.errors import InputError, name_nodes
from pulm.experiment.task import TaskSettings
from pulm.tables.encode import FEW_CATEGORIES
from pulm.tables.facts import ColumnFacts, Sign, Site
from pulm.tables.read import Column, title_of
from pulm.tables.spellings import values_of

ALL_DIFFERENT = 0.8
MAX_CLASSES, MAX_NUMBERED_CLASSES = 1000, 20
OLD_MAX_CATEGORIES = 1000  # the most that sites take from each other with task.reading = 1
ENOUGH_NUMBERS = 10  # A site with this many numbers and no word has a column of numbers.


def check_same(by_node: Mapping[int, str], subject: str, remedy: str) -> None:
    """Raise an error that names the nodes on each side, unless all have the same value."""
    by_value = defaultdict(list)
    for node, value in by_node.items():
        by_value[value].append(node)
    if len(by_value) > 1:
        sides = (f"{value[:80]} at {name_nodes(nodes)}" for value, nodes in by_value.items())
        raise InputError(f"the nodes disagree: {subject} is {', but '.join(sides)}. {remedy}")


class PooledColumn:
    """One column's facts from all sites. `remote` says that sites are on other machines."""

    def __init__(
        self,
        name: Column,
        facts: Mapping[int, ColumnFacts],
        task: TaskSettings,
        sites: Mapping[int, Site],
        remote: bool,
    ) -> None:
        self.name, self.task, self.sites, self.remote = name, task, sites, remote
        self.title, self.quoted = title_of(name), json.dumps(str(name), ensure_ascii=False)
        self.facts = {node: it for node, it in facts.items() if it.numbers or it.words}
        self.with_words = [node for node, it in facts.items() if it.words]
        self.numbers = sum(it.numbers for it in facts.values())
        self.words = sum(it.words for it in facts.values())
        self.filled = self.numbers + self.words
        self.most_at_a_site = max(it.distinct for it in facts.values())
        self.has_codes = self.anywhere("leading zeros") and not self.anywhere("fractions")

    def anywhere(self, sign: Sign) -> bool:
        return any(sign in it.signs for it in self.facts.values())

    def everywhere(self, sign: Sign) -> bool:
        return all(sign in it.signs for it in self.facts.values())

    def _distinct(self, is_label: bool = False) -> int:
        """Count the values: exactly if all sites are here, and otherwise by a bound."""
        if is_label and (self.remote or self.most_at_a_site > MAX_CLASSES):
            return self.most_at_a_site
        if self.remote:
            return sum(it.distinct for it in self.facts.values())
        column = None if is_label else self.name
        counts = [self.sites[node].counts(self.task, column) for node in self.facts]
        return len({*values_of(counts, self.task, is_label)} - {"NA"})

    def _text_cell_error(self, complaint: str) -> InputError:
        for site in (self.sites[node] for node in self.with_words if node in self.sites):
            index = 0 if site.arrays else site.table.find(self.name)
            row = int(site.table.numbers(index)[1].argmax())
            return site.table.cell_error(row, index, complaint)
        return InputError(f"a cell of {self.title} at {name_nodes(self.with_words)} {complaint}")

    def _check_one_kind(self, least: int, remedy: str) -> None:
        """Refuse a column that is all text at one site, and `least` numbers or more at another."""
        if not any(self.facts[node].numbers for node in self.with_words):
            kinds = {node: "numbers" for node, it in self.facts.items() if it.numbers >= least}
            kinds |= dict.fromkeys(self.with_words, "text")
            check_same(dict(sorted(kinds.items())), self.title, f"Write it alike. {remedy}")

    def is_text(self, is_numeric: bool) -> bool:
        """Return whether a feature is text. Raise if it is numbers with some text among them."""
        remedy = f"Or set task.ignore, or task.categories = {{ {self.quoted} = [] }} if it is text."
        if self.has_codes and self.task.reading > 1 and not is_numeric:
            return True
        if self.remote or self.task.reading > 1:
            self._check_one_kind(ENOUGH_NUMBERS, remedy)
        has_units = self.with_words and "units" in self.facts[self.with_words[0]].signs
        if self.words and (is_numeric or has_units or self.numbers >= self.words):
            complaint = (
                "is not a plain number, in a column of numbers. Correct it or leave it empty."
            )
            raise self._text_cell_error(f"{complaint} {remedy}")
        return bool(self.words)

    def reason_to_drop(self, is_text: bool, rows: int, is_only: bool) -> str | None:
        """Return the reason to leave a feature out of a table of so many rows, or None."""
        old_rules = self.task.reading == 1
        if not self.filled:
            return "it is empty"
        counts_up = self.everywhere("counts up") and self.anywhere("first") and rows >= 10
        if (counts_up or self.everywhere("serial")) and not is_only:
            return "it numbers the rows"
        distinct = self._distinct() if is_text else 0
        if old_rules and not self.remote:
            is_few = distinct <= min(FEW_CATEGORIES, max(5, rows / 2))
            return None if is_few else f"its {distinct:,} values are too many for task.reading = 1"
        if self.everywhere("dates"):
            return "it holds dates"
        if distinct > max(5, ALL_DIFFERENT * self.filled):
            return f"its {distinct:,} different texts look like identifiers"
        if old_rules and is_text and self.most_at_a_site > OLD_MAX_CATEGORIES:
            return f"its {distinct:,} values are too many for task.reading = 1"
        if self.remote and self.anywhere("personal"):
            return "it looks like identifiers or names, which stay at their site"
        return None

    def holds_classes(self, guess: bool) -> bool:
        """Return whether a label holds classes: as the task says, or else by a `guess`."""
        if self.task.regression and self.words:
            raise self._text_cell_error("is no number. Correct it. Or remove task.regression.")
        if self.task.regression or self.task.classes is not None:
            return not self.task.regression
        self._check_one_kind(1, "Or list all its values in task.classes.")
        if self.numbers > 20 * self.words > 0:
            complaint = "is text among labels that are numbers. Correct it. Or set task.classes."
            raise self._text_cell_error(complaint)
        distinct, has_fractions = self._distinct(is_label=True), self.anywhere("fractions")
        # Whole numbers are classes if they are few. The more there are, the more rows each needs.
        is_few = distinct <= min(MAX_NUMBERED_CLASSES, (2 * self.filled) ** 0.5)
        if (
            guess
            and distinct > 2
            and not (self.words or self.has_codes or (is_few and not has_fractions))
        ):
            return False
        most = 0 if has_fractions else min(MAX_CLASSES, ALL_DIFFERENT * self.filled)
        if distinct > max(MAX_NUMBERED_CLASSES, most):
            raise InputError(
                f"{self.task.data} has {distinct:,} different labels in {self.title}, too many for "
                "classes. Name the right column with --label or task.label. Or set task.regression "
                "to predict a number, or list task.classes."
            )
        return True
