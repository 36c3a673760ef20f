"""Every example and notebook runs, and so does the package as a user first meets it."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

import torch_optlik

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def examples(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def figures(text):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", text)]


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    """And `print(...)  # prints 98%` must, to within what another processor may change."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")

    def check(*values):
        line = example.splitlines()[sys._getframe(1).f_lineno - 1]
        if stated := line.partition("# prints ")[2]:
            assert figures(" ".join(map(str, values))) == pytest.approx(figures(stated), rel=0.02)

    namespace = {"__name__": "example", "print": check}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)


def test_the_examples_that_need_other_packages_compile_and_import_what_exists():
    blocks = [block for page in PAGES for block in examples(page, "py")]
    assert blocks
    for node in (node for block in blocks for node in ast.walk(ast.parse(block))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torch_optlik"):
            exec(ast.unparse(node), {})


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
        for file, anchor in links:
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name} links to {file}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
                assert anchor in anchors, f"{page.name} links to {file}#{anchor}"


def test_the_reference_names_every_public_class_and_module_and_every_frozen_class():
    text = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/reference/*.rst"))
    documented = {name.rpartition(".")[2] for name in re.findall(r"auto\w+:: ([\w.]+)", text)}
    modules = {path.stem for path in ROOT.glob("torch_optlik/[!_]*.py")}
    models = [getattr(torch_optlik, name) for name in torch_optlik.__all__]
    frozen = {type(model(3, 2).freeze()).__name__ for model in models if hasattr(model, "freeze")}
    assert frozen and {*torch_optlik.__all__, *modules, *frozen} <= documented


@pytest.mark.slow
def test_the_notebooks_have_their_outputs_and_run(tmp_path):
    """In one kernel, which is cleared between them, since starting one takes most of the time."""
    import nbclient
    import nbformat

    cells = []
    for path in NOTEBOOKS:
        notebook = nbformat.read(path, as_version=4)
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert any("image/png" in output.get("data", {}) for output in outputs), path.name
        code = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
        cells += map(nbformat.v4.new_code_cell, ["%reset -f", *code])
    nbclient.execute(nbformat.v4.new_notebook(cells=cells), cwd=tmp_path, timeout=300)


@pytest.mark.slow
def test_the_first_notebook_takes_another_table_in_place_of_its_first_cell(capsys):
    import nbformat

    random = np.random.default_rng(0)
    y = np.arange(200) % 2
    x = pd.DataFrame(
        {
            0: y + 0.2 * random.normal(size=200),
            "visits": pd.array(random.integers(5, size=200), dtype="Int64"),
            "town": random.choice(["north", "south", None], 200),
            "size": pd.Categorical(random.choice(["S", "M", None], 200)),
            "member": random.random(200) < 0.5,
        }
    )
    x.loc[::7, "visits"] = pd.NA
    matplotlib.use("agg")
    cells = nbformat.read(NOTEBOOKS[0], as_version=4).cells
    namespace = {"x": x, "y": list(y)}
    for cell in [cell for cell in cells if cell.cell_type == "code"][1:]:
        exec(cell.source, namespace)
    assert figures(capsys.readouterr().out)[-1] > 0.9  # the accuracy


@pytest.mark.slow
def test_the_import_is_quiet_and_light_and_a_fit_leaves_multiprocessing_alone():
    code = """
import multiprocessing, sys, torch, torch_optlik
assert not {'sklearn', 'matplotlib'} & set(sys.modules)
torch_optlik.FlexibleQDA.from_data(torch.randn(40, 3), torch.arange(40) % 2)
multiprocessing.set_start_method("spawn")
"""
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True, cwd=ROOT)


@pytest.mark.slow
def test_the_demo_runs_the_papers_classifiers_and_heads_without_a_warning():
    command = [sys.executable, "-m", "torch_optlik"]
    run = subprocess.run(command, capture_output=True, check=True, text=True, cwd=ROOT)
    lines = re.findall(r"^  (\S+).* ([\d.]+)% / ([\d.]+)$", run.stdout, re.MULTILINE)
    results = [(name, (float(accuracy), float(loss))) for name, accuracy, loss in lines]
    digits = dict(results[:-4])
    linear, robust, plain_fit, noisy_fit = (result for _, result in results[-4:])  # wrong labels
    assert robust[0] > linear[0] + 7
    assert noisy_fit[0] > plain_fit[0] and noisy_fit[1] < plain_fit[1] / 2
    assert int(re.search(r"100 most suspect rows, (\d+) are wrong", run.stdout)[1]) > 95
    assert len(digits) == 8 and not run.stderr
    for worse, better in ("plain", "FQDA:"), ("plain", "KQDA:"), ("FQDA:", "the"):
        assert digits[better][0] > digits[worse][0] and digits[better][1] < digits[worse][1]
    for head in "FisherRaoHead", "KLHead", "LogOddsHead":
        assert digits[head][0] > digits["nn.Linear"][0] - 0.5
