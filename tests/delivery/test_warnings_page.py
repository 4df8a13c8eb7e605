"""docs/warnings.md has a row for each warning in the source, and none for one that is gone."""

import ast
import re

from tests.delivery.manual import ROOT

# Functions that word a warning for another to give. So do those that they ask for sentences.
WORDING = re.compile(r".*_(doubts|cautions|problems|warnings)|_failures|_improper|_covers_nothing")
# In these, only part of the function does: its variable, or the argument of its method.
WORDED_IN = {"space_use/maps/starts.py": "doubt", "data/habitat/sources/no_data.py": "_say"}
# Functions that warn in the words of those above.
PASSING_ON = {
    "checks/retraced.py:__init__",
    "data/habitat/sources/no_data.py:_say",
    "fit/model.py:__init__",
    "fit/model.py:fit",
    "fit/posterior/paths.py:simulate_level",
    "space_use/maps/description.py:finished_map",
    "fit/rsa.py:fit_rsa",
    "space_use/walkers/paths.py:table",
}


def _sentences(node, variables):
    """The texts within `node`, with the function's own variables filled in and … for the rest."""
    match node:
        case ast.Raise() | ast.Expr(value=ast.Constant()):
            return []
        case ast.Constant(value=str(text)):
            return [text]
        case ast.JoinedStr(values=parts):
            return ["".join(" ".join(_sentences(part, variables)) or "…" for part in parts)]
        case ast.Name(id=name) if name in variables:
            return _sentences(variables[name], {})
    return [text for child in ast.iter_child_nodes(node) for text in _sentences(child, variables)]


def _messages(node, variables):
    return [text for text in _sentences(node, variables) if len(text.split()) >= 6]


def _functions(source):
    return [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef)]


def _wording(functions):
    named = [function for function in functions if WORDING.fullmatch(function.name)]
    asked = {node.id for one in named for node in ast.walk(one) if isinstance(node, ast.Name)}
    return named + [
        one
        for one in functions
        if one.name in asked and ast.unparse(one.returns) in ("str | None", "list[str]")
    ]


def warnings_in(sources):
    """All messages of the files in `sources`, which has their text by path."""
    files = {function: file for file, text in sources.items() for function in _functions(text)}
    found, worded = set(), _wording(files)
    for function, file in files.items():
        nodes = list(ast.walk(function))
        assigned = {ast.unparse(n.targets[0]): n.value for n in nodes if isinstance(n, ast.Assign)}
        if function in worded:
            # A variable that is only a part of a message is no message.
            parts = {ast.unparse(n.value) for n in nodes if isinstance(n, ast.FormattedValue)}
            pieces = {
                text for part in parts & set(assigned) for text in _messages(assigned[part], {})
            }
            wording = {name: assigned[name] for name in parts & set(assigned)}
            found |= set(_messages(function, wording)) - pieces
        if WORDED_IN.get(file) in assigned:
            found.update(_messages(assigned[WORDED_IN[file]], {}))
        for call in (node for node in nodes if isinstance(node, ast.Call)):
            name = ast.unparse(call.func).removeprefix("self.")
            if (
                name in ("warn", WORDED_IN.get(file))
                and f"{file}:{function.name}" not in PASSING_ON
            ):
                words = _sentences(call.args[-1], assigned)
                assert words, f"{file}:{call.lineno} has no words of its own. Add it to PASSING_ON."
                found.add(" ".join(words))
    return found


def _rows():
    text = (ROOT / "docs/warnings.md").read_text(encoding="utf-8")
    return [row for row in re.findall(r"^\| (.+?) \|", text, re.MULTILINE) if row != "It says"]


def _is_of(row, message):
    return re.search(".*".join(re.escape(part.strip()) for part in row.split("…")), message)


def test_warnings_and_rows_match():
    package = ROOT / "bayes_issa"
    paths = {path.relative_to(package).as_posix(): path for path in package.rglob("*.py")}
    rows, messages = _rows(), warnings_in({f: path.read_text("utf-8") for f, path in paths.items()})
    assert [text for text in messages if not any(_is_of(row, text) for row in rows)] == []
    assert [row for row in rows if not any(_is_of(row, text) for text in messages)] == []


def test_a_new_warning_is_found_and_has_no_row():
    source = """
def read(count):
    cause = f"{count} collars were eaten"
    warn(f"{cause}. Buy more.")

def sky_doubts():
    return [moon()]

def moon() -> str | None:
    return "The moon was full, so trust nothing."
"""
    found = warnings_in({"new.py": source})
    assert found == {"… collars were eaten. Buy more.", "The moon was full, so trust nothing."}
    assert not any(_is_of(row, text) for row in _rows() for text in found)
