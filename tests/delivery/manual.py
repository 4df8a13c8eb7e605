"""The manual's pages and their blocks of code, and a check of names that runs nothing."""

import ast
import builtins
import inspect
import re
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@dataclass(frozen=True)
class Block:
    language: str
    code: str
    page: Path
    line: int
    runs: bool

    def compiled(self):
        """With the page's own line numbers, so that a traceback points into it."""
        return compile("\n" * self.line + self.code, str(self.page), "exec")


def _tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def blocks(page):
    tokens = _tokens(page)
    return [
        Block(token.info, token.content, page, token.map[0] + 1, not _is_mark(before.content))
        for before, token in zip([tokens[0], *tokens], tokens, strict=False)
        if token.type == "fence"
    ]


def _is_mark(text):
    return bool(re.fullmatch(r"<!-- not run: .+ -->\s*", text))


def inline_code(page):
    parts = (part for token in _tokens(page) for part in token.children or ())
    return [part.content for part in parts if part.type == "code_inline"]


def check_names(code, names):
    """Fail on an unknown name, attribute or keyword, as far as `names` tell what things are."""
    tree, names = ast.parse(code), vars(builtins) | names
    made = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            exec(ast.unparse(node), names)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            made.add(node.id)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            assert node.id in names or node.id in made, f"'{node.id}' is not defined"
    check_calls(tree, names)


def check_calls(tree, names):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            _resolved(node, names)
        elif isinstance(node, ast.Call) and node.keywords and (call := _resolved(node.func, names)):
            keywords = dict.fromkeys(keyword.arg for keyword in node.keywords if keyword.arg)
            if call is not print:
                inspect.signature(call).bind_partial(**keywords)


def _resolved(node, names):
    first, *rest = (dotted := ast.unparse(node)).split(".")
    if first in names and re.fullmatch(r"[\w.]+", dotted):
        return reduce(getattr, rest, names[first])
    return None
