"""What a notebook displays with no helper, from a real kernel to the report and figures/."""

import re
from base64 import b64encode
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook, new_output
from PIL import Image
from pypdf import PdfReader

from collectorlab import InputError
from collectorlab.study.outputs import build_kernel_setup_code, store_figures
from collectorlab.study.thesis.assembly import write_report

CELLS = [
    "from matplotlib.figure import Figure\nbare = Figure()\nbare.subplots().plot([1, 2])\nbare",
    "bare",
    "import matplotlib.pyplot as plt\nplt.plot([2, 1])\nplt.xlim(0, 77)",
    "figure, axes = plt.subplots()\naxes.plot([3, 1])\nfigure",
    "import pandas as pd\nrows = pd.DataFrame({'a': ['<script>x</script>']})\nrows",
    "pd.Series([4.25], name='gain')",
    "rows.style.set_caption('Styled')",
    "from IPython.display import Markdown, Math\nMarkdown('**bold** F_R')",
    r"Math(r'\eta = \text{<script>}')",
    "import sys\nprint('printed F_R <b>')\nprint('grumble', file=sys.stderr)\nobject()",
]


@pytest.fixture
def study(tmp_path, monkeypatch):
    for directory in ("notebooks", "reports"):
        (tmp_path / directory).mkdir()
    (tmp_path / "params.yaml").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("COLLECTORLAB_OUTPUT", raising=False)
    return tmp_path


def build_report_html(study, notebook):
    for directory in ("notebooks", "reports"):
        nbformat.write(notebook, study / directory / "20_my_work.ipynb")
    write_report()
    return (study / "reports/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("figure_format", ["pdf", "svg"])
def test_plain_outputs_are_stored_and_reported(study, figure_format):
    notebook = new_notebook(cells=[new_code_cell(source) for source in CELLS])
    prepared = [f"--IPKernelApp.exec_lines={build_kernel_setup_code(figure_format)}"]
    NotebookClient(notebook, extra_arguments=prepared).execute()
    store_figures(notebook, "my_work", figure_format, Path.cwd())
    files = {path.name: path.read_bytes() for path in study.glob("figures/my_work/*")}
    assert set(files) == {f"displayed_{n}.{s}" for n in "1234" for s in ("png", figure_format)}
    assert files[f"displayed_1.{figure_format}"] == files[f"displayed_2.{figure_format}"]
    assert min(Image.open(path).width for path in study.glob("figures/*/*.png")) >= 1500
    html = build_report_html(study, notebook)
    assert not any(page.images for page in PdfReader(study / "reports/report.pdf").pages)
    assert re.findall(r"<b>(\w+) 1\.(\d)", html) == [
        *(("Figure", n) for n in "1234"),
        *(("Table", n) for n in "123"),
    ]
    expected = ["1. My work", "&lt;script&gt;x", "<td>4.25</td>", "</b> Styled", "<math"]
    expected += [
        "<strong>bold</strong> <var>F<sub>R</sub></var>",
        "<pre>printed F_R &lt;b&gt;</pre>",
    ]
    assert [text for text in expected if text not in html] == []
    assert [text for text in ("<script", "grumble", "77.0", "object at") if text in html] == []


def test_store_figures_skips_captioned_and_deletes_stale(study):
    image = new_output("display_data", {"image/png": b64encode(b"picture").decode()})
    role = {"collectorlab": {"role": "caption"}}
    caption = new_output("display_data", {"text/markdown": "*Own.*"}, metadata=role)
    drawing = new_output("display_data", {"image/svg+xml": "<svg/>"})
    notebook = new_notebook(cells=[new_code_cell(outputs=[image, caption, drawing])])
    (figure_list := study / "data/processed/my_work/figures.csv").parent.mkdir(parents=True)
    figure_list.write_text(
        original := "file,caption,source_figure\nfigures/my_work/own.png,Own.,\n"
    )
    store_figures(notebook, "my_work", "png", study)
    assert [path.name for path in study.glob("figures/*/*")] == ["displayed_2.svg"]
    assert list(pd.read_csv(figure_list)["file"].str.split("/").str[-1]) == [
        "own.png",
        "displayed_2.svg",
    ]
    assert "data:image/svg+xml;base64," in build_report_html(study, notebook)
    notebook.cells[0].outputs.pop()
    store_figures(notebook, "my_work", "png", study)
    assert figure_list.read_text() == original and not list(study.glob("figures/*/*"))


def test_unexecuted_chapter_fails_report_only_with_stage(study, caplog):
    nbformat.write(new_notebook(), study / "notebooks/21_draft.ipynb")
    (study / "dvc.yaml").write_text("stages: {}\n")
    assert "draft" not in build_report_html(study, new_notebook())
    assert "collectorlab study add draft" in caplog.text
    (study / "dvc.yaml").write_text(
        "stages:\n  draft: {cmd: run, deps: [notebooks/21_draft.ipynb]}\n"
    )
    with pytest.raises(InputError, match="draft has not been run"):
        write_report()


def test_displayed_html_keeps_only_tables_and_text(study):
    source = (
        '<style>p {}</style><p onclick="f()">One<br>two</p><img src="x.png"><table id="t">'
        '<tr><td colspan="2" style="color: red">a</td><td rowspan="x"><a href="y">b</a></table>End'
    )
    output = new_output("display_data", {"text/html": source})
    html = build_report_html(study, new_notebook(cells=[new_code_cell(outputs=[output])]))
    expected = ["<p>One two</p>", '<td colspan="2">a</td>', "<td>b</td>", "<p>End</p>"]
    assert [text for text in expected if text not in html] == []
    assert not re.search(r"onclick|x\.png|p \{\}", html)
