"""Which code blocks a page may have: only those that something runs.

- `python` blocks, and `sh` blocks of the programs below, are run by `running.py`.
- A data block has a title, which names its file, and a later block reads that file.
- `text` is for printed output and formulas.
- .ci/run runs the lines that install gridlens, and builds the files of examples/cpp, which a block
  may include.
"""

import ast
import re
from pathlib import PurePosixPath

from gridlens import _cli
from tests.manual.pages import ROOT, blocks_in, prose_in

DATA = {"csv", "json", "toml", "matlab", "dss"}
INSTALL_PAGES = {"README", "guides/install"}

# None of these installs anything or reaches another machine.
_PROGRAMS = {"gridlens", "python", "cat", "cp", "echo", "grep", "head", "ls", "mkdir", "tail"}
_COMMAND = re.compile(
    r"\s*(\$ |>>> |(\S*/)?(python3?|pip|pytest|cmake|bash|curl|git|export) "
    rf"|(\S*/)?gridlens ({'|'.join(_cli._COMMANDS)})\b)"
)


def is_run_by_ci(page, command):
    """.ci/documented gives these lines to .ci/run, and fails if there is one that it never runs."""
    return page in INSTALL_PAGES and command.startswith("python3 -m venv ")


def code_that_nothing_runs(page, text):
    """A message for each such block."""
    blocks = blocks_in(text)
    found = [
        (block.line, problem)
        for place, block in enumerate(blocks)
        for problem in _problems(page, block, blocks[place + 1 :])
    ]
    found += [(line, "code must be in a closed fence") for line in _unfenced(prose_in(text))]
    return [f"{page}.md:{line}: {problem}" for line, problem in found]


def _problems(page, block, later):
    if block.language == "sh":
        for command in block.commands:
            if not (is_run_by_ci(page, command) or _can_run(command)):
                yield f"nothing runs `{command}`"
    elif block.language in DATA:
        file = PurePosixPath(block.title)
        if not block.title or file.is_absolute() or ".." in file.parts:
            yield 'a data block needs title="name.ext"'
        elif not any(_names(other, file) for other in later):
            yield f"no later block reads {file}"
    elif block.language == "text":
        if _is_python(block.code) or any(map(_COMMAND.match, block.code.splitlines())):
            yield "this is code, and `text` is for printed output and formulas"
    elif block.language != "python" and not _includes_the_cpp_example(block):
        yield f"nothing runs a block whose language is '{block.language}'"


def _can_run(command):
    """The monitor runs until it is stopped, so it must have a line to itself."""
    bare = re.sub(r"'[^']*'|\"[^\"]*\"|\s#.*", "", command)
    parts = [part.split() for part in re.split(r"&&|\|\|?|;", bare)]
    if re.search(r"-m (pip|venv)\b", bare) or ("gridlens monitor" in bare and len(parts) > 1):
        return False
    return all(words and words[0] in _PROGRAMS for words in parts)


def _names(block, file):
    """Whether a block names the file, or the folder that holds it."""
    name = re.escape(file.parts[0])
    return block.language != "text" and re.search(rf"(?<![\w.-]){name}(?![\w.-])", block.code)


def _is_python(code):
    """A formula such as z = h(x) + e also parses, but it has no import, method or string."""
    try:
        nodes = list(ast.walk(ast.parse(code)))
    except SyntaxError:
        return False
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    return any(isinstance(node, ast.Import | ast.ImportFrom) for node in nodes) or any(
        re.search(r"^print\(|\.\w+\(|['\"]", ast.unparse(call)) for call in calls
    )


def _includes_the_cpp_example(block):
    included = re.fullmatch(r'--8<-- "(examples/cpp/[\w.]+)"\n', block.code)
    return included and (ROOT / included[1]).is_file()


def _unfenced(prose):
    """The lines where Markdown would begin a code block that `blocks_in` does not see."""
    nested, previous = False, ""
    for number, line in enumerate(prose.splitlines(), 1):
        indented = line.startswith(("    ", "\t")) and line.strip()
        if re.match(r"[ >]*(```|~~~|<pre)", line) or (indented and not previous and not nested):
            yield number
        if re.match(r"([-*+]|\d+\.|!!!|\?\?\?|===|:::) ", line):
            nested = True
        elif line[:1].strip() and not previous:
            nested = False
        previous = line.strip()
