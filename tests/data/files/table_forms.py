"""A clean table saved in each of the forms that `read_table` promises to read."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import pandas as pd
import pyreadstat
import rdata


def text(table, **options):
    return table.to_csv(index=False, **{"lineterminator": "\n", **options})


def zipped(table):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("folder/table.csv", text(table))
    return packed.getvalue()


def with_empty_rows(table):
    header, first, *rest = text(table).splitlines()
    return "\n".join(["", header, first, "", "  ", "," * (table.shape[1] - 1), *rest, ",,,,,,", ""])


def with_line_breaks(table):
    return text(table.map(lambda cell: f"{cell}\r\n", na_action="ignore"), quoting=csv.QUOTE_ALL)


TEXT_FORMS = {
    "semicolon": lambda table: text(table, sep=";"),
    "tab": lambda table: text(table, sep="\t"),
    "bar": lambda table: text(table, sep="|"),
    "spaces": lambda table: text(table).replace(",", " , "),
    "utf-8 mark": lambda table: text(table).encode("utf-8-sig"),
    "utf-16": lambda table: text(table, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda table: text(table).encode("utf-16-be"),
    "utf-32": lambda table: text(table).encode("utf-32"),
    "cp1252": lambda table: ("Données – 1984\n" + text(table)).encode("cp1252"),
    "crlf": lambda table: text(table, lineterminator="\r\n"),
    "cr": lambda table: text(table, lineterminator="\r"),
    "title": lambda table: "Survey, wave 2\n\n" + text(table, sep=";"),
    "padded title": lambda table: "Survey" + "," * (table.shape[1] - 1) + "\n" + text(table),
    "sep line": lambda table: "sep=;\r\n" + text(table, sep=";"),
    "empty rows": with_empty_rows,
    "trailing columns": lambda table: text(table, lineterminator=",,\n"),
    "quoted line breaks": with_line_breaks,
    "NA": lambda table: text(table, na_rep="NA"),
    "floats": lambda table: text(table.astype(dict.fromkeys(table.select_dtypes("number"), float))),
    "row names": lambda table: table.to_csv(),
    "R row names": lambda table: table.to_csv(index_label=False, sep="\t"),
    "gzip": lambda table: gzip.compress(text(table).encode()),
    "bzip2": lambda table: bz2.compress(text(table).encode()),
    "xz": lambda table: lzma.compress(text(table).encode()),
    "zip": zipped,
}


def coded(table):
    """Numeric codes and their value labels, as SPSS and Stata users keep answers."""
    # Codes in dictionary order, because their order becomes the order of the levels.
    columns = table.apply(
        lambda column: pd.Categorical(column, sorted(column.dropna().unique(), key=lambda v: str(v).lower()))
    )
    labels = {name: dict(enumerate(map(str, column.cat.categories), 1)) for name, column in columns.items()}
    return columns.apply(lambda column: column.cat.codes.where(column.notna()) + 1.0), labels


def write_spss(table, path):
    codes, labels = coded(table)
    pyreadstat.write_sav(
        codes.fillna(99),
        str(path),
        variable_value_labels={name: {**names, 99: "Refused"} for name, names in labels.items()},
        missing_ranges={name: [99] for name in table},
    )


def write_stata(table, path):
    codes, labels = coded(table)
    codes.to_stata(path, write_index=False, value_labels=labels, version=118)


def as_factors(table):
    factors = {
        name: pd.Categorical(table[name].astype(object)) for name in table.select_dtypes(exclude="number")
    }
    return table.assign(**factors).set_axis(pd.RangeIndex(1, len(table) + 1))


def write_excel(table, path, **options):
    with path.open("wb") as stream:
        table.to_excel(stream, index=False, engine="openpyxl", **options)


BINARY_FORMS = {
    "excel": write_excel,
    "excel offset": lambda table, path: write_excel(table, path, startrow=2, startcol=1),
    "parquet": lambda table, path: table.to_parquet(path),
    "spss": write_spss,
    "stata": write_stata,
    "old stata": lambda table, path: table.to_stata(path, write_index=False, version=114),
    "rds": lambda table, path: rdata.write_rds(path, as_factors(table)),
    "rda": lambda table, path: rdata.write_rda(path, {"table": as_factors(table), "note": "text"}),
}
FORMS = [*TEXT_FORMS, *BINARY_FORMS]


def save_as(form, table, path):
    if form in BINARY_FORMS:
        BINARY_FORMS[form](table, path)
    else:
        content = TEXT_FORMS[form](table)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
