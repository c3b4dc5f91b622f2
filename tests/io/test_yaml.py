"""Rejection of excessive nesting and alias expansion, under memory and time limits."""

import json
import os
import re
import subprocess
import sys

import pytest

from collectorlab import InputError
from collectorlab.io.yaml import read_yaml
from collectorlab.schemas.rig import load_rig

pytest.importorskip("resource")


def make_alias_chain(base, template):
    levels = [f"a{n}: &a{n} " + template.replace("*", f"*a{n - 1}") for n in range(1, 35)]
    return "\n".join([f"a0: &a0 {base}", *levels])


YAML = {
    "merge keys": make_alias_chain("{k: 1}", "{<<: [* , * ]}"),
    "lists": make_alias_chain("[1]", "[* , * ]"),
    "pairs": make_alias_chain("[1]", "!!pairs [{a: * }, {b: * }]"),
    "omap": make_alias_chain("[1]", "!!omap [{a: * }, {b: * }]"),
    "set": make_alias_chain("[1]", "!!set {? [* , 1], ? [* , 2]}"),
    "keys": make_alias_chain("[1]", "{? [* , * ] : 1}"),
    "long text": f"a: &a {'x' * 20_000}\nname: [{'*a,' * 2000}]",
    "itself": "name: &a [*a]",
    "merged into itself": "name: &a {<<: *a}",
    "deep": "name: " + "[" * 60 + "]" * 60,
    "deeper than Python's stack": "- " * 2000 + "1",
}
JSON = {str(n): '{"outputs": ' + "[" * n + "]" * n + "}" for n in (900, 200_000)}
MEMORY_LIMITED_SCRIPT = """
import json, resource, sys
from pathlib import Path
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
from collectorlab import InputError, load_fit, load_machine, load_rig, load_system, read_weather
from collectorlab.schemas.geometry import load_plate, load_trough
from collectorlab.study.parameters import check_dvc_compatibility
from collectorlab.study.thesis.sources import load_plan

readers = {
    "thesis.yaml": [
        load_rig, load_system, load_trough, load_plate, check_dvc_compatibility,
        lambda _: load_plan(),
    ],
    "any.json": [load_fit, load_machine, read_weather],
}
messages = []
for file, texts in json.load(sys.stdin).items():
    for text in texts:
        Path(file).write_text(text)
        for read in readers[file]:
            try:
                read(Path(file))
            except InputError as error:
                messages.append(str(error))
print(json.dumps(messages))
"""


def test_loaders_reject_excessive_nesting_and_expansion(tmp_path):
    (tmp_path / "params.yaml").write_text("format: 1\n")
    (tmp_path / "dvc.yaml").write_text("stages: {}\n")
    process = subprocess.run(
        [sys.executable, "-c", MEMORY_LIMITED_SCRIPT],
        input=json.dumps({"thesis.yaml": [*YAML.values()], "any.json": [*JSON.values()]}),
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # Each thread reserves memory.
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )
    assert process.returncode == 0, process.stderr
    messages = json.loads(process.stdout)
    assert len(messages) == 6 * len(YAML) + 3 * len(JSON)
    causes = re.compile("expands to more|nested more|recursion limit")
    assert [message for message in messages if not causes.search(message)] == []


def test_read_yaml_resolves_aliases_and_merge_keys(tmp_path):
    (tmp_path / "a.yaml").write_text("a: &a {unit: K}\nb: {<<: *a, column: T}\nc: *a\n")
    content, _ = read_yaml(tmp_path / "a.yaml")
    assert content == {"a": {"unit": "K"}, "b": {"unit": "K", "column": "T"}, "c": {"unit": "K"}}


@pytest.mark.parametrize(
    "value",
    ["!!omap [{a: 1}, {a: 2}]", "!!omap [{latitude: x}]", "!!pairs [{a: 1}]", "!!bool 2", "!!int"],
)
def test_invalid_tag_raises_input_error(tmp_path, value):
    (tmp_path / "rig.yaml").write_text(f"site: {value}\n")
    with pytest.raises(InputError, match=r"rig\.yaml"):
        load_rig(tmp_path / "rig.yaml")
