"""Taking the wording out of a syntax tree, so that rewording is not a change of method.

Wording is what goes to a finding, an error, a log, the methods text or a flag's help; a local
variable that goes nowhere else; and any other prose. The conditions under which it is said remain.
"""

import ast
import re
from collections import Counter
from collections.abc import Callable

_SPEAKERS = re.compile(r"note|describe|warn|warning|info|debug|[A-Z]\w*Error")
_WORDY_KEYWORDS = {"help", "metavar", "warning", "failure", "Description"}
_PHRASERS = {"counted", "listed"}
_LITTLE_WORDS = "an|and|are|as|at|by|for|from|has|in|is|its|no|not|of|on|or|than|the|to|was|with"
# A sentence, or a phrase with one of those words. A program's options start with a hyphen.
_PROSE = re.compile(rf"(?s)[A-Z].* .*[.:?] ?|(?!-\w)(?=.* )(.* )?(?i:{_LITTLE_WORDS})( .*)?")


def _is_text(node: ast.AST) -> bool:
    """Whether an expression only puts a string together."""
    match node:
        case ast.Constant(str()) | ast.JoinedStr():
            return True
        case ast.BinOp(left=first, right=second) | ast.IfExp(body=first, orelse=second):
            return _is_text(first) or _is_text(second)
        case ast.Tuple(parts):
            return all(map(_is_text, parts))
        case ast.Call(ast.Attribute(receiver)):
            return _is_text(receiver)
        case ast.Call(ast.Name(name)):
            return name in _PHRASERS
    return False


def _spoken(call: ast.Call) -> list[ast.expr]:
    """The arguments of a call that are wording. One that is itself a call may do more."""
    name = getattr(call.func, "id", getattr(call.func, "attr", ""))
    if _SPEAKERS.fullmatch(name):
        parts = [*call.args, *(keyword.value for keyword in call.keywords)]
    else:
        parts = [keyword.value for keyword in call.keywords if keyword.arg in _WORDY_KEYWORDS]
        parts += call.args[1:2] if name == "quality" else []  # its heading
    return [part for part in parts if _is_text(part) or not isinstance(part, ast.Call)]


def _reads(*nodes: ast.AST) -> Counter[str]:
    names = {n for node in nodes for n in ast.walk(node) if isinstance(n, ast.Name)}
    return Counter(name.id for name in names if isinstance(name.ctx, ast.Load))


def _spoken_assignments(function: ast.FunctionDef) -> set[ast.Assign]:
    """The assignments of text to local variables that are read only as wording."""
    nodes = list(ast.walk(function))
    spoken = [part for node in nodes if isinstance(node, ast.Call) for part in _spoken(node)]
    texts = [node for node in nodes if isinstance(node, ast.Assign) and _is_text(node.value)]
    if not (spoken and texts) or any(isinstance(n, ast.Global | ast.Nonlocal) for n in nodes):
        return set()
    reads, found = _reads(function), set[ast.Assign]()
    while True:
        heard = _reads(*spoken, *found)
        only_heard = {name for name, count in heard.items() if count == reads[name]}
        more = {node for node in texts if _assigned(node) <= only_heard}
        if more == found:
            return found
        found = more


def _assigned(node: ast.Assign) -> set[str]:
    """The variables that it sets, with "" for an attribute or an item."""
    return {
        getattr(n, "id", "") for target in node.targets for n in getattr(target, "elts", [target])
    }


class WithoutWording(ast.NodeTransformer):
    """Edits a tree in place. Within wording, only the calls that `may_work` are kept.

    So `out.describe(f"It took {fit(data)} rounds.")` still counts the fit.
    """

    def __init__(self, may_work: Callable[[ast.Call], bool]) -> None:
        self._may_work = may_work
        self._assignments: set[ast.Assign] = set()

    def _work_within(self, node: ast.AST) -> list[ast.expr]:
        if isinstance(node, ast.NamedExpr) or (isinstance(node, ast.Call) and self._may_work(node)):
            return [self.visit(node)]
        return [work for child in ast.iter_child_nodes(node) for work in self._work_within(child)]

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        """Find the function's variables that hold wording."""
        self._assignments |= _spoken_assignments(node)
        return self.generic_visit(node)

    def visit_Assign(self, node: ast.Assign) -> ast.AST | list[ast.Expr]:
        """Drop an assignment of wording."""
        if node in self._assignments:
            return [ast.Expr(work) for work in self._work_within(node.value)]
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Drop the arguments that are wording."""
        spoken = _spoken(node)
        node.args = [argument for argument in node.args if argument not in spoken]
        node.keywords = [keyword for keyword in node.keywords if keyword.value not in spoken]
        self.generic_visit(node)
        node.args += [work for part in spoken for work in self._work_within(part)]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Keep a list of names that is written as `"fa md rd".split()`."""
        is_list = node.attr == "split" and isinstance(node.value, ast.Constant | ast.JoinedStr)
        return node if is_list else self.generic_visit(node)

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        """Blank prose."""
        is_prose = isinstance(node.value, str) and _PROSE.fullmatch(node.value)
        return ast.Constant("") if is_prose else node

    def visit_JoinedStr(self, node: ast.JoinedStr) -> ast.AST:
        """Blank an f-string of prose, with the values that it quotes."""
        text = "".join(str(v.value) if isinstance(v, ast.Constant) else "x" for v in node.values)
        if not _PROSE.fullmatch(text):
            return node
        work = self._work_within(node)
        return ast.Tuple(work) if work else ast.Constant("")
