"""Text decodes to what was written, or the error names the remedy."""

import re

import pytest
from paths import DATA

from collectorlab import InputError, load_rig
from collectorlab.io.files import convert_to_utf8
from collectorlab.io.yaml import read_document_text

CASE = DATA / "troubles/rig_name_encoding/rig.yaml"


def write_rig(directory, name, encoding):
    (directory / "rig.yaml").write_text(CASE.read_text("cp1251").replace("Дом", name), encoding)
    return directory / "rig.yaml"


def test_load_rig_rejects_short_cp1251_name():
    with pytest.raises(InputError, match=r"line 1.*not in UTF-8.*Save the file as UTF-8"):
        load_rig(CASE)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Дача", "cp1251"),
        ("Солнечный коллектор", "cp1251"),
        ("Σπίτι", "cp1253"),
        ("Łódź", "cp1250"),
        ("家", "gb18030"),
        ("太阳能集热器", "gb18030"),
        ("태양열", "cp949"),
    ],
)
def test_load_rig_rejects_other_code_pages(tmp_path, name, encoding):
    with pytest.raises(InputError, match="Save the file as UTF-8"):
        load_rig(write_rig(tmp_path, name, encoding))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Дом", "utf-8"),
        ("Дом", "utf-16"),
        ("Größe Süd, 12 m², 3 m³/h à 60 °C", "cp1252"),
        ("Instalação Sacré-Cœur", "cp1252"),
    ],
)
def test_load_rig_decodes_name(tmp_path, name, encoding):
    assert load_rig(write_rig(tmp_path, name, encoding)).name == name


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("header", ["t;T", "t\t°C", "t|µS", "t;Rücklauf [°C];Q [m³/h]"])
@pytest.mark.parametrize(("row_count", "padding"), [(0, 0), (3, 0), (3, 503), (500, 4000)])
def test_encoding_round_trips(encoding, header, row_count, padding):
    text = f"{header}\n" + "2024-06-18 09:00;20,5;3\n" * row_count + "\0" * padding
    assert convert_to_utf8(text.encode(encoding), CASE).decode() == text


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("corruption", [b"\xff", b"\x81\xfe\x9d"])
def test_corrupt_bytes_preserve_other_text(encoding, corruption):
    rows = "09:00;Rücklauf;20\n".encode(encoding) * 10
    assert convert_to_utf8(rows + corruption + rows, CASE).decode().count("Rücklauf") == 20


def test_garbled_markdown_raises(tmp_path):
    (path := tmp_path / "chapter.md").write_text("# Intro\n\nСолнечный коллектор\n", "cp1251")
    with pytest.raises(InputError, match=r"line 3.*Save the file as UTF-8"):
        read_document_text(path, re.compile("(.+)"))
