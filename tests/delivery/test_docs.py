"""Run the code of the README, the manual and the docstrings, on small files and with few draws."""

import ast
import contextlib
import doctest
import functools
import importlib
import multiprocessing
import pathlib
import re
import shlex
import shutil
import tomllib
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import pymc as pm
import pytensor
import pytest

import bayes_issa as bi
from bayes_issa.cli.main import _parser, main
from bayes_issa.cli.model_file.reading import read_model_file
from bayes_issa.report import check_parts, parts
from tests.delivery.manual import PAGES, ROOT, blocks, check_calls, check_names, inline_code
from tests.delivery.stand_ins import MODEL_FILE, model_tables, write_stand_ins

# So few draws, of such small data, rightly draw warnings.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_issa.BayesIssaWarning")]

NOT_CODE = ("text", "r", "")
# These install the package, as test_install.py does, or are the steps of .ci/run.
TOOLS = re.compile(
    r"(python -m )?(pip install|venv|uv sync)|git clone|cd |source |pytest|ruff|mypy|lint-imports"
    r"|sphinx-build"
)
_SHORT_CHAIN = {"draws": 5, "tune": 5, "chains": 1, "nuts_sampler": "pymc", "progressbar": False}
EXAMPLE_MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "bayes_issa").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


def _cut(patch, owner, name, smaller):
    """Replace some arguments by what `smaller` makes of those given. The rest pass as they are."""
    whole = getattr(owner, name)

    @functools.wraps(whole)
    def cut(*arguments, **options):
        return whole(*arguments, **options | smaller(options))

    patch.setattr(owner, name, cut)


@pytest.fixture(scope="module", autouse=True)
def few_draws():
    def of_fit(options):
        return {"draws": 400} | ({"chains": 1} if options.get("method", "nuts") == "nuts" else {})

    def of_map(options):
        coarse = {"resolution": options.get("resolution") or 400}
        return {} if options.get("like") is not None else {"draws": 4, **coarse}

    with pytest.MonkeyPatch.context() as patch:
        # The stand-ins have no states, so that a model with some never mixes well.
        whole = bi.Model.fit
        brief = {"method": "nuts", "chains": 1, "draws": 100, "tune": 50, "target_accept": 0.8}

        @functools.wraps(whole)
        def fit(model, **options):
            is_slow = model.inference.design.has_states and options.get("method") != "ml"
            return whole(model, **options | (brief if is_slow else {}))

        patch.setattr(bi.Model, "fit", fit)
        _cut(patch, bi.Model, "fit", of_fit)
        _cut(patch, bi.Fit, "ud", of_map)
        _cut(
            patch, bi.Process, "ud", lambda options: {"resolution": options.get("resolution", 600)}
        )
        _cut(patch, bi, "connectivity", lambda o: {} if "like" in o else {"draws": 4, "steps": 6})
        _cut(patch, bi, "make_strata", lambda _: {"controls": 5})
        _cut(patch, bi, "estimability", lambda _: {"animals": 3, "steps": 80, "studies": 2})
        _cut(patch, bi, "cross_validate", lambda _: {"folds": 2})
        _cut(patch, bi, "validate_map", lambda _: {"animals": 3, "draws": 2, "resolution": 600})
        _cut(patch, pm, "sample", lambda _: _SHORT_CHAIN)
        # The report's own tests fill in its checks and pictures, which take most of a run's time.
        for module in (check_parts, parts):
            patch.setattr(module, "attempt", lambda title, _: parts.Part(title))
        # PyMC's own functions would spend far longer compiling than running.
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            yield


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory, example):
    folder = tmp_path_factory.mktemp("stand-ins")
    write_stand_ins(folder)
    for name in ("fishers.csv.gz", "landuse.tif", "popden.tif"):
        shutil.copy(example(f"fisher/{name}"), folder)
    return folder


@pytest.fixture(scope="module")
def given(stand_ins, few_draws):
    """The names that the front page says all examples have."""
    names = {"__name__": "__main__"}
    with contextlib.chdir(stand_ins):
        exec(blocks(ROOT / "docs/index.md")[-1].compiled(), names)
        assert main(["run", "model.toml", "--out", "results"]) == 0
    return names


@pytest.fixture
def names(given, stand_ins, tmp_path, monkeypatch):
    """Those names, in a fresh folder of the stand-ins and of a run's results."""
    monkeypatch.chdir(shutil.copytree(stand_ins, tmp_path / "study"))
    return dict(given)


def _one_worker(_):
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def run_block(block, names):
    match block.language, block.runs:
        case "python", True:
            with mock.patch("concurrent.futures.ProcessPoolExecutor", _one_worker):
                exec(block.compiled(), names)
        case "python", False:
            check_names(block.code, names)
        case "toml", runs:
            _run_model_file(block.code, runs)
        case "sh", runs:
            for line in re.split(r"\n|&&", block.code.replace("\\\n", " ")):
                if words := shlex.split(line, comments=True):
                    _run_command(words, runs)
        case language, _:
            assert language in NOT_CODE, f"nothing runs a block of '{language}'"
            assert not block.code.startswith("bayes-issa"), "a block of commands needs 'sh'"


def _run_model_file(text, runs):
    """An example may be a few tables of a file. The stand-in's supply the others."""
    tables = tomllib.loads(text)
    others = {name: keys for name, keys in MODEL_FILE.items() if name not in tables}
    if "layers" in tables and "model" not in tables:
        others["model"] = f'formula = "{" + ".join(tables["layers"])}"'
    path = pathlib.Path("example.toml")
    path.write_text(text + model_tables(others), encoding="utf-8")
    read_model_file(path)
    _run_command(["bayes-issa", "run", str(path), "--out", "example"], runs)


# The demo reads no file, so once serves all the pages that show it.
_demo = functools.cache(main)


def _run_command(words, runs):
    if words[:4] == ["python", "-m", "uv", "run"]:
        words = [word for word in words[4:] if word not in ("--no-dev", "--no-compile-bytecode")]
    line = " ".join(words)
    if words[0] == "bayes-issa":
        _parser().parse_args(words[1:])
        # An experiment takes hours, and tests/experiments runs small ones.
        if runs and words[1] != "experiment":
            assert (_demo if words[1] == "demo" else main)(tuple(words[1:])) == 0, line
    elif script := re.search(r"tests[./]benchmarks[./](\w+)", line):
        # Benchmarks take minutes or hours.
        source = (ROOT / f"tests/benchmarks/{script[1]}.py").read_text(encoding="utf-8")
        assert all(f'"{word}"' in source for word in words if word.startswith("--")), line
    elif TOOLS.match(line):
        project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
        extras = ",".join(re.findall(r"\[(.+?)\]", line)).split(",")
        assert set(extras) - {""} <= set(project["optional-dependencies"]), line
    else:
        assert not runs, f"nothing runs '{line}'"


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_the_blocks_of_a_page_run_in_order(page, names):
    for block in blocks(page):
        try:
            run_block(block, names)
        except BaseException as error:
            error.add_note(f"In the block at {page.name}:{block.line}")
            raise


def test_names_and_arguments_within_the_text_exist(given):
    objects = {name: given[name] for name in ("bi", "tracks", "steps", "strata", "model", "fit")}
    objects |= {name: getattr(bi, name) for name in bi.__all__}
    wrong, count = [], 0
    for page in PAGES:
        for text in inline_code(page):
            if re.match(r"\w+[.(]", text) and not re.search(
                r"\.(nc|toml|csv|py|tif|gpkg|md)$", text
            ):
                try:
                    check_calls(ast.parse(text), objects)
                except SyntaxError:
                    continue
                except (AttributeError, TypeError) as error:
                    wrong.append(f"{page.name}: {text}: {error}")
                count += 1
    assert not wrong
    assert count > 100


@pytest.mark.parametrize("module", EXAMPLE_MODULES)
def test_the_examples_in_docstrings_run(module, names):
    public = {name: getattr(bi, name) for name in bi.__all__}
    module = importlib.import_module(module)
    result = doctest.testmod(module, globs=public | names, verbose=False)
    assert result.attempted
    assert not result.failed


def test_few_blocks_are_left_unrun():
    runs = [block.runs for page in PAGES for block in blocks(page)]
    assert runs.count(False) <= len(runs) / 10


@pytest.mark.parametrize("mark", ["", "<!-- not run: too slow -->\n"])
@pytest.mark.parametrize(
    ("language", "code", "complaint"),
    [
        ("python", "bi.make_step(tracks)", "make_step"),
        ("python", "fit.ud(lnad)", "lnad"),
        ("python", "fit.ud(land, resolutoin=90)", "resolutoin"),
        ("toml", "[ud]\nresolutoin = 90", "resolutoin"),
        ("sh", "bayes-issa inspect elk.csv --zone UTC", "2"),
        ("sh", 'python -m pip install ".[vectors]"', "vectors"),
    ],
)
def test_a_wrong_block_fails(mark, language, code, complaint, given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (page := tmp_path / "page.md").write_text(f"# Page\n\n{mark}```{language}\n{code}\n```\n")
    (block,) = blocks(page)
    assert block.runs != bool(mark)
    with pytest.raises((Exception, SystemExit), match=complaint):
        run_block(block, dict(given))
