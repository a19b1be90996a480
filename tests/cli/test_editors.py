"""The set-up that the manual gives, in the editors themselves."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from projects import REPOSITORY

NEOVIM_SESSION = """
vim.cmd("edit bank.py")
local seen = {}
local function wait_for(label, wanted)
  vim.wait(60000, function() return wanted(vim.diagnostic.get(0)) end, 20)
  seen[label] = vim.tbl_map(function(d) return {d.code, d.lnum + 1, d.col} end, vim.diagnostic.get(0))
end
wait_for("opened", function(found) return #found > 0 end)
vim.api.nvim_buf_set_lines(0, 9, 10, false, {"", '        _, balance = "🧵", self.balance'})
wait_for("edited", function(found) return #found > 0 and found[1].lnum == 10 end)
local cursor = {line = 10, character = 0}
local answers = vim.lsp.buf_request_sync(0, "textDocument/codeAction", {
  textDocument = {uri = vim.uri_from_bufnr(0)},
  range = {start = cursor, ["end"] = cursor},
  context = {diagnostics = {}},
}, 60000)
vim.lsp.util.apply_workspace_edit(answers[client].result[1].edit, "utf-16")
wait_for("fixed", function(found) return #found == 0 end)
seen.line = vim.api.nvim_buf_get_lines(0, 10, 11, false)[1]
io.stdout:write(vim.fn.json_encode(seen))
"""

EMACS_SESSION = """
(find-file "bank.py")
(run-hooks 'post-command-hook)
(with-timeout (60) (while (not (flymake-diagnostics)) (accept-process-output nil 0.1) (flymake-start)))
(dolist (found (flymake-diagnostics)) (princ (line-number-at-pos (flymake-diagnostic-beg found))))
"""


def snippet(language):
    return re.search(rf"```{language}\n(.*?)```", (REPOSITORY / "docs/editors.md").read_text(), re.DOTALL)[1]


def run_editor(command, home):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("XDG_")}
    environment |= {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "HOME": str(home),
    }
    return subprocess.run(
        command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=100
    )


@pytest.mark.skipif(not shutil.which("nvim"), reason="needs Neovim; run .ci/install-tools")
def test_neovim(project, tmp_path):
    (tmp_path / "session.lua").write_text(snippet("lua") + NEOVIM_SESSION, "utf-8")
    done = run_editor(["nvim", "--headless", "--clean", "-n", "+luafile ../session.lua", "+qa!"], tmp_path)
    assert done.stdout, done.stderr
    assert json.loads(done.stdout) == {
        "opened": [["lost-update", 10, 18]],
        "edited": [["lost-update", 11, len('        _, balance = "🧵", '.encode())]],
        "fixed": [],
        "line": "        with self._lock:",
    }


@pytest.mark.skipif(not shutil.which("emacs"), reason="needs Emacs; run .ci/install-tools")
def test_emacs(project, tmp_path):
    load = "(package-initialize) (unless (require 'eglot nil t) (kill-emacs 77))\n"
    (tmp_path / "session.el").write_text(load + snippet("elisp") + EMACS_SESSION)
    done = run_editor(["emacs", "--batch", "--load", "../session.el"], tmp_path)
    if done.returncode == 77:
        pytest.skip("needs Eglot; run .ci/install-tools")
    assert done.stdout == "10", done.stderr


@pytest.mark.skipif(
    not (shutil.which("npm") and os.environ.get("ATOMICITY_TEST_EVERYTHING")),
    reason="downloads packages, so it needs ATOMICITY_TEST_EVERYTHING=1 and npm; run .ci/install-tools",
)
@pytest.mark.timeout(600)
def test_the_extension_packs(tmp_path):
    folder = shutil.copytree(
        REPOSITORY / "editors/vscode",
        tmp_path / "vscode",
        ignore=shutil.ignore_patterns("node_modules", "*.vsix"),
    )
    for command in (
        ["node", "--check", "extension.js"],
        ["npm", "install", "--ignore-scripts", "--no-audit"],
        ["npm", "run", "package"],
    ):
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    (package,) = folder.glob("*.vsix")
    with zipfile.ZipFile(package) as archive:
        assert {"extension/extension.js", "extension/node_modules/vscode-languageclient/node.js"} <= {
            *archive.namelist()
        }
