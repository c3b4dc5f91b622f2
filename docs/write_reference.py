"""Write docs/reference.md from the signatures and docstrings of the public names.

It parses the source and imports none of it, so the page is the same under every version of Python
and of the libraries. `make reference` runs it.
"""

import ast
import re
from functools import cache
from pathlib import Path

PAGE = Path(__file__).with_name("reference.md")
PACKAGE = Path(__file__).parents[1] / "src/collectorlab"
WIDTH = 88  # A longer signature gets a line for each argument.

# Each topic's public names. After a class's name come the methods and properties to show.
TOPICS = {
    "Reading a log": (
        "load_rig read_log heat_uncertainty Rig.changed Log.days.select.flag_valid Report.lines"
    ),
    "Fitting and predicting": (
        "fit predict score save_fit load_fit plot_fit plot_shade "
        "Fit.values.compute_total_covariance Estimate.t_ratio"
    ),
    "Testing a collector": "characterize_collector write_datasheet CollectorTest.as_dict",
    "Judging a plant": "plant_report power_check plot_power_check Assessment.as_dict PowerCheck",
    "Cycles and years": (
        "solve_cycle load_system read_weather simulate simulate_batch predict_tank simulate_log "
        "clear_days Cycle System.changed Weather Year"
    ),
    "Optimizing a system": "optimize_system Optimum.save",
    "Uncertainty of a system": (
        "analyze_sensitivity plot_sensitivity Sensitivity.percentiles.compute_percentiles"
    ),
    "Collectors from their drawings": (
        "load_trough predict_trough load_plate predict_plate Trough.changed Plate.changed"
    ),
    "Expanders": (
        "fit_expander predict_expander plot_expander save_machine load_machine Machine.summary"
    ),
    "A model of your own": (
        "register_model Model.inputs.fit.outlet.rating Readings.rows.rate Options Solution"
    ),
    "Comparing runs of a chapter": "sweep_chapter",
    "A study's figures and tables": "export_chapter",
    "Errors": "InputError NotEnoughData",
}
# Each subpackage gets a topic with all the names of its stub.
SUBPACKAGES = ("analysis", "plotting")
INTRODUCTION = """\
<!-- `make reference` writes this page from the docstrings. Edit those, and not the page. -->

# Python reference

These are the public names of `import collectorlab as lab`, and of `collectorlab.analysis` and
`collectorlab.plotting`, which [notebooks](notebooks.md) use. Every function raises `InputError` for
bad input. `Array` is a NumPy array, and `Values` a number or an array.
[Commands and Python](commands.md#python) has examples."""


@cache
def parse_module(path: Path) -> ast.Module:
    return ast.parse(path.read_text(encoding="utf-8"))


def find_node(name: str, parent: ast.Module | ast.ClassDef) -> ast.stmt | None:
    return next((node for node in parent.body if getattr(node, "name", None) == name), None)


def list_modules(directory: Path) -> dict[str, Path]:
    """Return the file that defines each public name of the package in `directory`."""
    stub = ast.parse((directory / "__init__.pyi").read_text(encoding="utf-8"))
    return {
        node.names[0].name: directory / f"{node.module.replace('.', '/')}.py"
        for node in stub.body
        if isinstance(node, ast.ImportFrom)
    }


def format_arguments(function: ast.FunctionDef) -> list[str]:
    """Return each argument as the source declares it."""

    def format_argument(argument: ast.arg, default: ast.expr | None = None) -> str:
        return ast.unparse(argument) + (f" = {ast.unparse(default)}" if default else "")

    parameters = function.args
    defaults = [None] * (len(parameters.args) - len(parameters.defaults)) + parameters.defaults
    formatted = list(map(format_argument, parameters.args, defaults, strict=True))
    if parameters.vararg:
        formatted.append(f"*{format_argument(parameters.vararg)}")
    elif parameters.kwonlyargs:
        formatted.append("*")
    formatted += map(format_argument, parameters.kwonlyargs, parameters.kw_defaults, strict=True)
    return formatted + ([f"**{format_argument(parameters.kwarg)}"] if parameters.kwarg else [])


def format_signature(function: ast.FunctionDef) -> str:
    declared, result = format_arguments(function), ast.unparse(function.returns)
    line = f"{function.name}({', '.join(declared)}) -> {result}"
    if len(line) <= WIDTH:
        return line
    lines = "".join(f"    {argument},\n" for argument in declared)
    return f"{function.name}(\n{lines}) -> {result}"


def format_bullet(names: str, text: str = "") -> str:
    if not text:  # An entry without a name, such as a return value's description.
        return f"- {names}"
    names = names.partition(" : ")[0]
    quoted = ", ".join(f"`{name}`" for name in names.split(", "))
    return f"- {quoted}: {' '.join(text.split())}"


def format_docstring(node: ast.stmt) -> list[str]:
    """Return a docstring in NumPy's style as paragraphs of Markdown."""
    lead, *sections = re.split(r"\n\n(\w+)\n-+\n", ast.get_docstring(node))
    paragraphs = [lead]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        entries = [entry.split("\n", 1) for entry in re.split(r"\n(?=\S)", body)]
        paragraphs += [f"**{title}**", "\n".join(format_bullet(*entry) for entry in entries)]
    return paragraphs


def format_member(name: str, owner: ast.ClassDef) -> str:
    """Return a bullet for a method or a property. The stored files inherit some from `Schema`."""
    schema = find_node("Schema", parse_module(PACKAGE / "io/yaml.py"))
    node = find_node(name, owner) or find_node(name, schema)
    call = name
    if not any("property" in ast.unparse(child) for child in node.decorator_list):
        names = [child.arg for child in node.args.args[1:]]
        if node.args.kwarg:
            names.append(f"**{node.args.kwarg.arg}")
        call = f"{name}({', '.join(names)})"
    return f"- `{call}`: {' '.join(ast.get_docstring(node).split())}"


def format_entry(node: ast.stmt, *members: str) -> list[str]:
    paragraphs = [f"### {node.name}"]
    if isinstance(node, ast.FunctionDef):
        paragraphs.append(f"```python\n{format_signature(node)}\n```")
    paragraphs += format_docstring(node)
    if members:
        bullets = "\n".join(format_member(member_name, node) for member_name in members)
        paragraphs += ["**Methods and properties**", bullets]
    return paragraphs


def page() -> str:
    contents, paragraphs = ["| Topic | Names |", "|---|---|"], []
    anchors: list[str] = []
    topics = [(topic, PACKAGE, names.split()) for topic, names in TOPICS.items()]
    topics += [
        (f"collectorlab.{name}", PACKAGE / name, list(list_modules(PACKAGE / name)))
        for name in SUBPACKAGES
    ]
    for topic, directory, dotted_names in topics:
        modules, links, entries, constants = list_modules(directory), [], [], []
        for name, *members in (dotted_name.split(".") for dotted_name in dotted_names):
            if not (node := find_node(name, parse_module(modules[name]))):
                constants.append(f"`{name}`")
                continue
            # `fit` and `Fit` share an anchor, so GitHub numbers the second.
            anchor = f"{name.lower()}-1" if name.lower() in anchors else name.lower()
            anchors.append(anchor)
            links.append(f"[`{name}`](#{anchor})")
            entries += format_entry(node, *members)
        constant_list = [f"Constants: {', '.join(constants)}."] if constants else []
        paragraphs += [f"## {topic}", *constant_list, *entries]
        contents.append(f"| {topic} | {', '.join(links)} |")
    return "\n\n".join([INTRODUCTION, "\n".join(contents), *paragraphs]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
