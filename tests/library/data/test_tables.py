import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pulm import decoding as files
from pulm.errors import InputError
from pulm.experiment import load_experiment
from pulm.loading.shards import load_shards
from pulm.tables import rows

NAMES = ["size", "weight", "site", "kind"]
ROWS = [
    [1.5, -2000.25, "Köln", "no"],
    [2.25, 3.0, "New York", "yes"],
    [-0.5, 1250.5, "Köln", "yes"],
    [4.0, 0.125, "New York", "no"],
]
FEATURES = [[1.5, -2000.25, 1, 0], [2.25, 3, 0, 1], [-0.5, 1250.5, 1, 0], [4, 0.125, 0, 1]]


def saved(table=(NAMES, *ROWS), **dialect):
    out = io.StringIO()
    csv.writer(out, **{"lineterminator": "\n"} | dialect).writerows(table)
    return out.getvalue()


def workbook(**sheets):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        for row in table:
            sheet.append(row)
    book.save(out)
    return out.getvalue()


def zipped(text):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        archive.writestr("data.csv", text)
    return out.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **settings):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        settings = {"data": path, "standardize": False, "test_fraction": 0} | settings
        settings = {f"task.{key}": value for key, value in settings.items()}
        return load_shards(load_experiment(None, {"nodes": 1} | settings), [0])

    return read


CLEAN = saved()
HEADER, BODY = CLEAN.split("\n", 1)
COMMAS = saved(delimiter=";").replace(".", ",")
WAYS = {
    "clean": CLEAN,
    "semicolons": saved(delimiter=";"),
    "tabs": saved(delimiter="\t"),
    "bars": saved(delimiter="|"),
    "spaces": saved(delimiter=" "),
    "padded spaces": re.sub(r"(\d) ", r"\1 \t  ", saved(delimiter=" ")).replace("\t", " "),
    "space after comma": CLEAN.replace(",", ", "),
    "decimal commas": COMMAS,
    "decimal commas and no header": COMMAS.split("\n", 1)[1],
    "decimal commas and spaces": saved(delimiter=" ").replace(".", ","),
    "decimal commas in quotes": saved(quoting=csv.QUOTE_ALL).replace(".", ","),
    "thousands points": COMMAS.replace("2000", "2.000").replace("1250", "1.250"),
    "thousands commas": CLEAN.replace("-2000.25", '"-2,000.25"'),
    "minus sign": CLEAN.replace("-", "−"),
    "no header": BODY,
    "pandas' default names": "0,1,2,3\n" + BODY,
    "pandas' index": saved([["", *NAMES], *([i, *row] for i, row in enumerate(ROWS))]),
    "R's row numbers": saved([NAMES, *([i + 1, *row] for i, row in enumerate(ROWS))]),
    "numpy's header": "# " + CLEAN,
    "comments": "# made by hand\n" + CLEAN + "# the end\n",
    "title": "Survey, spring 2024\n\n" + CLEAN,
    "padded title": "Survey,,,\n,,,\n" + CLEAN,
    "title and no header": "Survey of sites\n" + BODY,
    "export details": "Exported,2024\nRows,4\n\n" + CLEAN,
    "units": f"{HEADER}\ncm,kg,,\n{BODY}",
    "totals": CLEAN + "Total,-746.6,,\n",
    "blank rows": CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "final separator": CLEAN.replace("\n", ",\n"),
    "final separator on data alone": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "separator hint": "sep=;\n" + saved(delimiter=";"),
    "CRLF": saved(lineterminator="\r\n"),
    "CR": saved(lineterminator="\r"),
    "double quotes": saved(quoting=csv.QUOTE_ALL),
    "single quotes": saved(quoting=csv.QUOTE_NONNUMERIC, quotechar="'"),
    "another spelling": CLEAN.replace("New York,no", " NEW YORK.,no"),
    "decomposed accent": CLEAN.replace("ö", "o\u0308", 1),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    **{kind.__name__: kind.compress(CLEAN.encode()) for kind in (gzip, bz2, lzma)},
    "zip": zipped(CLEAN),
    "xlsx": workbook(data=[NAMES, *ROWS]),
    "xlsx with a margin and a note": workbook(
        about=[["Read me"]], data=[["", "Survey"], [], *([None, *row] for row in [NAMES, *ROWS])]
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_ordinary_way_of_saving_gives_the_same_samples(read, way):
    shards = read(WAYS[way])
    assert shards.train[0].features.tolist() == FEATURES
    assert (shards.classes, shards.train[0].labels.tolist()) == (["no", "yes"], [0, 1, 1, 0])
    assert shards.names[2].endswith("=Köln")


@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=2, max_size=8),
    st.sampled_from(",;\t "),
    st.booleans(),
)
def test_numbers_are_read_exactly_or_the_doubt_is_named(tmp_path_factory, values, mark, header):
    table = [["a", "b", "y"]] * header + [[*row, i % 2] for i, row in enumerate(values)]
    path = tmp_path_factory.mktemp("t") / "t.csv"
    path.write_text(saved(table, delimiter=mark))
    settings = {"nodes": 1, "task.data": path, "task.standardize": False, "task.test_fraction": 0}
    settings |= {"task.decimal": "."} if mark == ";" else {}
    shards = load_shards(load_experiment(None, settings), [0])
    assert shards.train[0].features.tolist() == [list(row) for row in values]


@pytest.mark.parametrize("label", ["kind", "Kind", 0, -4])
def test_the_label_is_found_by_name_or_position(read, label):
    shards = read(saved([row[-1:] + row[:-1] for row in [NAMES, *ROWS]]), label=label)
    assert shards.train[0].features.tolist() == FEATURES
    assert 'The label is column "kind" (see task.label).' in shards.notes


def test_numbers_as_labels_sort_by_value_however_they_are_written(read):
    shards = read("0.5,10\n1.5,+2\n2.5,2.0\n3.5,-1\n")
    assert (shards.classes, shards.train[0].labels.tolist()) == ([-1, 2, 10], [2, 1, 1, 0])


def test_a_dash_can_be_a_class(read):
    assert read("0.5,+\n1.5,-\n2.5,+\n3.5,-\n").classes == ["+", "-"]


@pytest.mark.parametrize("gap", ["", "NA", "?", "n/a", "NaN", "null", "-", "#DIV/0!"])
def test_a_gap_gets_its_columns_mean_even_in_the_first_row(read, gap):
    shards = read(f"{gap},7,a\n1,8,b\n5,9,a\n")
    assert shards.train[0].features[:, 0].tolist() == [3, 1, 5]
    assert "Filled 1 missing number with the column's mean." in shards.notes


def test_a_row_with_no_label_is_skipped_and_named(read):
    shards = read(CLEAN + "1,2,Köln,NA\n")
    assert len(shards.train[0]) == 4
    assert "Skipped for lack of a label: data.csv, line 6." in shards.notes


def test_identifiers_do_not_become_features_unless_asked_for(read):
    table = [[i, f"P{i}", i * 7 % 3001, i % 7 / 2, i % 2] for i in range(3000)]
    text = saved([["n", "patient", "visit_id", "dose", "y"], *table])
    shards = read(text)
    assert shards.names == ["dose"]
    assert sum(note.startswith("Left out") for note in shards.notes) == 3
    assert read(text, features=["n", "dose"]).names == ["n", "dose"]


def test_a_table_of_text_alone_is_read_with_or_without_a_header(read):
    body = "x,s,p\nb,s,e\nx,y,p\nb,y,e\n"
    assert len(read(body).train[0]) == len(read("cap,skin,class\n" + body).train[0]) == 4


def test_a_label_that_occurs_once_in_a_large_table_is_pointed_out(read):
    text = saved([[i / 4, "ab"[i % 2]] for i in range(99)] + [[0.5, "bb"]])
    assert "Only one sample has the label 'bb'. Is it a typo?" in read(text).notes


YEARS = saved([[2019, 2020, "kind"], *([i / 2, i % 5, "ab"[i % 2]] for i in range(30))])
GRADES = "doors,y\n2,a\n3,b\n4,a\nmore,b\n"
DOUBTS = {
    "decimal": ("1,500;a\n2,250;b\n7;a\n", ",", [1.5, 2.25, 7]),
    "header": (YEARS, True, [0, 0.5, 1]),
    "sheet": (workbook(old=[[9.5, "a"]] * 4, new=[[1.5, "a"], [2, "b"]] * 2), "new", [1.5, 2, 1.5]),
    "categories": (GRADES, {"doors": []}, [1, 0, 0]),
}


@pytest.mark.parametrize("setting", DOUBTS)
def test_an_ambiguous_file_names_the_setting_that_settles_it(read, setting):
    content, value, first_column = DOUBTS[setting]
    with pytest.raises(InputError, match=f"data.csv.*task.{setting}"):
        read(content)
    assert read(content, **{setting: value}).train[0].features[:3, 0].tolist() == first_column


def test_another_code_page_is_read_when_named(read):
    content = "1.5,да\n2.5,нет\n".encode("cp1251")
    assert "task.encoding" in " ".join(read(content).notes)
    assert read(content, encoding="cp1251").classes == ["да", "нет"]


BROKEN = {
    "is empty": b"",
    "no rows of data": HEADER,
    "is an HTML": "\n<!DOCTYPE html><html><body>404, not found</body></html>",
    "is JSON": '[{"a": 1, "b": 2}]',
    "in no format": bytes(range(256)),
    "cut short or damaged as gzip": gzip.compress(CLEAN.encode())[:-12],
    "cut short or damaged as an archive": workbook(data=ROWS)[:-200],
    "line 6 has 3 cells": CLEAN + "1,2,Köln\n",
    "line 3 has 5 cells": CLEAN.replace("2.25", "2,25"),
    "line 1 has 2 cells": "1,2\n" + BODY,
    "line 1 has 3 names": "size,weight,kind\n" + BODY,
    "line 3: a quote is not closed": CLEAN.replace("York,yes", 'York,"yes'),
    "only one class": CLEAN.replace("yes", "no"),
    "line 3, column \"size\": 'inf'": CLEAN.replace("2.25", "inf"),
    "line 3, column \"size\": '2_25'": CLEAN.replace("2.25", "2_25"),
    "line 1, column 0: 'about 1.5'": "about " + BODY,
    "decimal comma, but line 3 has a point": COMMAS.replace("2,25", "2.25"),
    "'0.5 mm' is not a plain number": saved([[f"{i + 0.5} mm", 0.5, i % 2] for i in range(20)]),
    "too many for classes": saved([[i % 3, i / 7] for i in range(50)]),
    "line 1 could be a header or data": "0,1,2,3\n5,5,5,0\n4,4,4,1\n",
    "has 1 column": "1\n2\n3\n",
}


@pytest.mark.parametrize("cause", BROKEN)
def test_a_broken_file_is_refused_by_name_with_the_cause(read, cause):
    with pytest.raises(InputError, match=f"data.csv.*{re.escape(cause)}"):
        read(BROKEN[cause])


def test_a_misspelt_column_gets_the_nearest_name(read):
    with pytest.raises(InputError, match='Did you mean "kind"'):
        read(CLEAN, label="knid")


def test_a_label_outside_the_given_classes_is_refused_with_its_line(read):
    with pytest.raises(InputError, match=r"line 3, .*'yes' is not in task.classes"):
        read(CLEAN, classes=["no", "maybe"])


@given(st.text('01.,;" \n\ta-#', max_size=40))
def test_any_text_is_read_or_refused_without_a_crash(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("t") / "t.csv"
    path.write_text(text)
    try:
        outcome = load_shards(load_experiment(None, {"nodes": 1, "task.data": path}), [0])
    except InputError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert "t.csv" in outcome
    else:
        assert np.isfinite(outcome.train[0].features).all()


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 1,024 MiB"):
        files.read_bytes(tmp_path / "huge.csv")


def test_limits_also_hold_after_unpacking_and_for_cells(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read(gzip.compress(b"1,2\n" * 2**19))
    monkeypatch.setattr(rows, "MAX_CELLS", 10)
    with pytest.raises(InputError, match="limit of 10 cells"):
        read(CLEAN)
