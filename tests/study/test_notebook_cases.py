"""A notebook that exits early, imports a local module, or has a pasted image."""

import json
import shutil
import subprocess
import sys
from base64 import b64encode
from io import BytesIO

import pytest
from paths import ROOT
from PIL import Image
from pypdf import PdfReader

from collectorlab import InputError
from collectorlab.cli import main
from collectorlab.study import attachments
from collectorlab.study.outputs import iter_display_items
from collectorlab.study.pipeline import add_chapter, find_local_modules, track_local_modules
from collectorlab.study.removal import read_stages, remove_chapter
from collectorlab.study.runner import run_chapter
from collectorlab.study.scaffold import create_study
from collectorlab.study.thesis.assembly import write_report


@pytest.fixture
def study(tmp_path, monkeypatch):
    create_study(tmp_path, chapters=["orc_sizing"])
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("COLLECTORLAB_OUTPUT")
    remove_chapter("orc_sizing")
    (tmp_path / "data/processed/clean").mkdir(parents=True)
    return tmp_path


def add_case(case, chapter):
    shutil.copytree(ROOT / "tests/data/cases" / case, "notebooks", dirs_exist_ok=True)
    add_chapter(chapter)


def edit(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")


def read_metrics(study, chapter):
    return json.loads((study / "data/processed" / chapter / "metrics.json").read_text())


@pytest.mark.slow
def test_early_exit_is_an_error_and_keeps_results(study):
    add_case("notebook_early_exit", "loss_curve")
    edit(study / "params.yaml", "excess: 40", "excess: 20")
    run_chapter("loss_curve")
    edit(study / "params.yaml", "excess: 20", "excess: 40")
    with pytest.raises(InputError, match=r"exited before its end.*`if excess > 30:`"):
        run_chapter("loss_curve")
    assert read_metrics(study, "loss_curve") == {"efficiency": 0.712}


@pytest.mark.slow
def test_edited_module_reruns_chapter(study):
    add_case("untracked_module_dependency", "pipe_loss")
    command = [sys.executable, "-m", "dvc", "repro", "--single-item", "pipe_loss"]
    subprocess.run(command, check=True)
    edit(study / "notebooks/pipe_model.py", "0.25", "0.5")
    subprocess.run(command, check=True)
    assert read_metrics(study, "pipe_loss") == {"loss": 10}


def test_deps_follow_later_imports_and_deleted_modules(study):
    add_case("untracked_module_dependency", "pipe_loss")
    (study / "notebooks/pipe_model.py").rename(study / "notebooks/pipes.py")
    edit(study / "notebooks/20_pipe_loss.ipynb", "from pipe_model", "from pipes")
    track_local_modules("pipe_loss")
    deps = read_stages(study)["pipe_loss"]["deps"]
    assert [name for name in deps if name.endswith(".py")] == ["notebooks/pipes.py"]


def test_local_modules_include_packages_and_indirect_imports(study):
    expected = {
        "lib/fluid/water.py": "",
        "notebooks/pipe.py": "from fluid.water import density",
        "notebooks/setup_plots.py": "",
    }
    ignored = ["notebooks/density.py", "env/pyvenv.cfg", "env/numpy/core.py"]
    for name, source in (expected | dict.fromkeys(ignored, "")).items():
        (study / name).parent.mkdir(parents=True, exist_ok=True)
        (study / name).write_text(source)
    cell = {"cell_type": "code", "source": "%run setup_plots.py\nimport numpy as np, pipe"}
    assert find_local_modules({"cells": [cell]}) == list(expected)


@pytest.mark.slow
def test_pasted_image_is_in_html_and_pdf(study):
    add_case("markdown_image_attachment", "test_rig")
    run_chapter("test_rig")
    write_report()
    html = (study / "reports/report.html").read_text("utf-8")
    assert html.count("data:image/png") == 1 and "attachment:" not in html
    assert html.index("scheme follows") < html.index("data:image/png") < html.index("flow meter")
    pages = PdfReader(study / "reports/report.pdf").pages
    assert [image.image.size for page in pages for image in page.images] == [(321, 123)]


def encode_image(image_format):
    Image.new("RGB", (30, 20), "red").save(buffer := BytesIO(), image_format)
    return buffer.getvalue()


def parse_cell(source, content):
    bundle = {"image/png": b64encode(content).decode()}
    cell = {"cell_type": "markdown", "source": source, "attachments": {"a (1).png": bundle}}
    return list(iter_display_items({"cells": [cell]}))


@pytest.mark.parametrize(
    ("source", "caption"),
    [
        ("![a (1).png](attachment:a%20(1).png)", "**"),
        ('![The rig](<attachment:a (1).png> "Title")', "*The rig*"),
        ('<img width="300" src="attachment:a (1).png" alt="The rig">', "*The rig*"),
        (f"![](data:image/gif;base64,{b64encode(encode_image('GIF')).decode()})", "**"),
    ],
)
def test_image_syntaxes_give_a_figure(source, caption):
    prose, figure = parse_cell(f"See `![](attachment:b.png)`.\n\n{source}", encode_image("BMP"))
    assert prose.text.strip() == "See `![](attachment:b.png)`." and figure.caption == caption
    assert Image.open(BytesIO(figure.formats["image/png"])).size == (30, 20)


@pytest.mark.parametrize(
    ("content", "limit", "cause"),
    [
        (b"<html></html>", "", "not a valid"),
        (encode_image("PNG")[:50], "", "not a valid"),
        (encode_image("PNG"), "MAX_IMAGE_BYTES", "larger than"),
        (encode_image("PNG"), "MAX_IMAGE_PIXELS", "million pixels"),
    ],
)
def test_invalid_image_is_refused(monkeypatch, content, limit, cause):
    if limit:
        monkeypatch.setattr(attachments, limit, 10)
    with pytest.raises(InputError, match=cause):
        parse_cell("![](attachment:a (1).png)", content)


def test_params_command_checks_thesis_file(study, capsys):
    edit(study / "thesis.yaml", "thesis/introduction.md", "thesis/intro.md")
    with pytest.raises(SystemExit, match="2"):
        main(["study", "params"])
    assert "there is no file thesis/intro.md" in capsys.readouterr().err
