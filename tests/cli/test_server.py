"""The language server through a real client. One server serves all tests, each in a project of its own."""

import asyncio
import sys
from dataclasses import replace

import pytest
import pytest_asyncio
from lsprotocol import types
from pytest_lsp import ClientServerConfig, client_capabilities

from atomicity_report.model import Edit, Fix, Report
from atomicity_rules.last_run import save_last_run
from projects import BANK, COUNTER, THREADS, finding, witnessed, write

pytestmark = pytest.mark.asyncio(loop_scope="module")

EVERYTHING = types.Range(types.Position(0, 0), types.Position(999, 0))


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def client():
    client = await ClientServerConfig([sys.executable, "-m", "atomicity_cli", "server", "--stdio"]).start()
    capabilities = client_capabilities("visual-studio-code")
    await client.initialize_session(types.InitializeParams(capabilities))
    yield client
    await client.shutdown_session()
    await client.stop()


class Editor:
    def __init__(self, client, root):
        self.client, self.root, self.texts, self.version = client, root, {}, 0

    def uri(self, name):
        return (self.root / name).as_uri()

    def document(self, name):
        return types.TextDocumentIdentifier(self.uri(name))

    async def type(self, name, text=None):
        """Open a file or replace its buffer, and return its diagnostics."""
        text = (self.root / name).read_text() if text is None else text
        self.version += 1
        if name in self.texts:
            document = types.VersionedTextDocumentIdentifier(uri=self.uri(name), version=self.version)
            change = types.TextDocumentContentChangeWholeDocument(text)
            self.client.text_document_did_change(types.DidChangeTextDocumentParams(document, [change]))
        else:
            item = types.TextDocumentItem(self.uri(name), "python", self.version, text)
            self.client.text_document_did_open(types.DidOpenTextDocumentParams(item))
        self.texts[name] = text
        return await self.diagnostics(name)

    async def diagnostics(self, name):
        # A request is answered only after the diagnostics of all that came before it.
        await self.hints(name)
        return list(self.client.diagnostics.get(self.uri(name), []))

    async def saved(self, name):
        self.client.text_document_did_save(types.DidSaveTextDocumentParams(self.document(name)))
        return await self.diagnostics(name)

    def close(self, name):
        del self.texts[name]
        self.client.text_document_did_close(types.DidCloseTextDocumentParams(self.document(name)))

    def configure(self, overrides):
        self.client.workspace_did_change_configuration(
            types.DidChangeConfigurationParams({"atomicity": overrides})
        )

    async def hints(self, name):
        return await self.client.text_document_inlay_hint_async(
            types.InlayHintParams(self.document(name), EVERYTHING)
        )

    async def hover(self, name, line, character):
        params = types.HoverParams(self.document(name), types.Position(line - 1, character))
        hover = await self.client.text_document_hover_async(params)
        return hover.contents.value if hover else ""

    async def actions(self, name, line):
        cursor = types.Position(line - 1, 0)
        params = types.CodeActionParams(
            self.document(name), types.Range(cursor, cursor), types.CodeActionContext([])
        )
        return await self.client.text_document_code_action_async(params)

    async def apply(self, name, action):
        """Edit the buffer as a client does, counting in UTF-16."""
        lines = self.texts[name].encode().splitlines(keepends=True)
        data = self.texts[name].encode("utf-16-le")

        def offset(position):
            return len(b"".join(lines[: position.line]).decode().encode("utf-16-le")) + 2 * position.character

        for edit in sorted(action.edit.changes[self.uri(name)], key=lambda edit: -offset(edit.range.start)):
            data = (
                data[: offset(edit.range.start)]
                + edit.new_text.encode("utf-16-le")
                + data[offset(edit.range.end) :]
            )
        return await self.type(name, data.decode("utf-16-le"))


@pytest_asyncio.fixture(loop_scope="module")
async def editor(client, project):
    editor = Editor(client, project)
    client.messages.clear()
    yield editor
    editor.configure({})
    for name in list(editor.texts):
        editor.close(name)
    assert [message.message for message in client.messages] == []


def lines(diagnostics):
    return [diagnostic.range.start.line + 1 for diagnostic in diagnostics]


async def test_diagnostics_follow_the_unsaved_buffer(editor):
    (diagnostic,) = await editor.type("bank.py")
    assert (diagnostic.code, diagnostic.source, lines([diagnostic])) == ("lost-update", "atomicity", [10])
    assert 12 in lines(related.location for related in diagnostic.related_information)
    assert lines(await editor.type("bank.py", "\n\n" + BANK)) == [12]
    assert await editor.type("bank.py", "") == []
    editor.close("bank.py")
    assert lines(await editor.diagnostics("bank.py")) == [10]


async def test_the_editor_is_told_of_the_first_analysis(editor):
    await editor.type("bank.py")
    async with asyncio.timeout(60):
        while len(first := next(iter(editor.client.progress_reports.values()), [])) < 2:
            await editor.hints("bank.py")
    assert [report.kind for report in first] == ["begin", "end"]


async def test_a_file_that_was_never_saved(editor):
    assert lines(await editor.type("new.py", BANK)) == [10]
    editor.close("new.py")
    assert await editor.diagnostics("new.py") == []


async def test_a_half_typed_file_keeps_its_last_good_results(editor):
    await editor.type("bank.py", "\n" + BANK)
    half_typed = "\ndef half(\n" + BANK
    assert lines(await editor.type("bank.py", half_typed)) == [12]
    assert "Account.balance" in (await editor.hover("bank.py", 18, 20)).replace("\\", "")
    editor.configure({"mode": "colorama", "select": ["lost-update"]})
    assert lines(await editor.diagnostics("bank.py")) == [12]
    assert await editor.type("bank.py", "def whole(): pass\n") == []


async def test_a_file_that_is_opened_half_typed_shows_what_was_saved(editor):
    assert lines(await editor.type("bank.py", "def half(\n" + BANK)) == [11]


async def test_columns_after_non_ascii_text(editor):
    line = '        _, balance = "\U0001f9f5\u00e9\u2028", self.balance'
    text = (
        BANK.replace("\n\n", "\n\f\n", 1)
        .replace("        balance = self.balance", line)
        .replace("\n", "\r\n")
    )
    (diagnostic,) = await editor.type("bank.py", text)
    start = line.index("self") + 1
    assert diagnostic.range == types.Range(types.Position(9, start), types.Position(9, start + 12))
    assert await editor.apply("bank.py", (await editor.actions("bank.py", 10))[-1]) == []
    assert f"{line}  # atomicity: ignore[lost-update]\r\n" in editor.texts["bank.py"]


async def test_a_change_to_one_module_updates_the_others(editor, project):
    write(project, {"counter.py": COUNTER, "main.py": ""})
    await editor.type("main.py", THREADS)
    assert lines(await editor.diagnostics("counter.py")) == [6]
    await editor.type("main.py", "")
    assert await editor.diagnostics("counter.py") == []


async def test_files_that_change_on_disk(editor, project):
    write(project, {"counter.py": COUNTER})
    assert await editor.type("counter.py") == []
    write(project, {"main.py": THREADS})
    assert lines(await editor.saved("counter.py")) == [6]
    (project / "main.py").unlink()
    (project / "bank.py").unlink()
    assert await editor.saved("counter.py") == []
    assert await editor.diagnostics("bank.py") == []


async def test_the_fix_is_a_code_action(editor):
    await editor.type("bank.py", BANK.replace("\n", "\r\n"))
    assert list(await editor.actions("bank.py", 2)) == []
    fix, ignore = await editor.actions("bank.py", 11)
    assert ignore.title == "atomicity: ignore lost-update here"
    assert await editor.apply("bank.py", fix) == []
    assert "        with self._lock:\r\n            balance = self.balance\r\n" in editor.texts["bank.py"]


async def test_hover_explains_the_rule_and_the_guard(editor):
    await editor.type("bank.py")
    assert "## Why it matters" in await editor.hover("bank.py", 10, 25)
    guard = (await editor.hover("bank.py", 16, 20)).replace("\\", "")
    assert "`Account.balance` is guarded by" in guard and "_lock" in guard.partition("Held here")[2]
    assert await editor.hover("bank.py", 2, 0) == await editor.hover("bank.py", 999, 999) == ""


async def test_inlay_hints_are_off_until_asked_for(editor):
    await editor.type("bank.py")
    assert list(await editor.hints("bank.py")) == []
    editor.configure({"inlay-hints": ["regions", "colorchecks", "exits"]})
    hints = {(hint.position.line + 1, hint.label) for hint in await editor.hints("bank.py")}
    assert {(10, "region of Account.balance begins"), (11, "colorcheck"), (12, "exit: end")} <= hints


async def test_settings_reload(editor, project):
    await editor.type("bank.py")
    write(project, {"pyproject.toml": '[tool.atomicity]\nseverities.lost-update = "error"'})
    assert [d.severity for d in await editor.saved("bank.py")] == [types.DiagnosticSeverity.Error]

    write(project, {"pyproject.toml": "[tool.atomicity]\nselct = []"})
    assert [d.severity for d in await editor.saved("bank.py")] == [types.DiagnosticSeverity.Error]
    await editor.type("bank.py")
    assert "did you mean 'select'" in editor.client.messages.pop().message

    # With no word from the editor, the server notices by itself.
    write(project, {"pyproject.toml": '[tool.atomicity]\nexclude = ["bank.py"]'})
    async with asyncio.timeout(60):
        while await editor.diagnostics("bank.py"):
            await asyncio.sleep(0.1)


async def test_the_last_run_shows_until_its_code_changes(editor, settings):
    save_last_run(Report([witnessed(" <b>[a](b)")]), settings)
    (diagnostic,) = await editor.type("bank.py")
    assert diagnostic.severity == types.DiagnosticSeverity.Error and "token-1" in diagnostic.message
    hover = await editor.hover("bank.py", 10, 25)
    assert r"\<b\>\[a\]\(b\)" in hover and "writes 5" in hover
    assert all(line.startswith("    ") for line in hover.splitlines() if "<b>" in line)

    elsewhere = "import os\n" + BANK.replace("audit(amount)\n", "audit( amount )  # why\n", 1) + "x = 1\n"
    (diagnostic,) = await editor.type("bank.py", elsewhere)
    assert (diagnostic.severity, lines([diagnostic])) == (types.DiagnosticSeverity.Error, [11])

    (diagnostic,) = await editor.type("bank.py", BANK.replace("audit(amount)\n", "audit(0)\n", 1))
    assert diagnostic.severity == types.DiagnosticSeverity.Warning and "token-1" not in diagnostic.message


async def test_a_release_annotation_from_a_run_is_a_code_action(editor, settings, project):
    write(project, {"bank.py": COUNTER})
    await editor.type("bank.py", "\n" + COUNTER)
    comment = "        # atomicity: release self.value\n"
    release = Fix("release self.value", (Edit("bank.py", 7, 1, 7, 1, comment),))
    seen = finding(rule="liveness-deadlock", severity="warning", line=6, column=9, region=None, related=())
    save_last_run(Report([replace(seen, fix=release)]), settings)
    assert lines(await editor.saved("bank.py")) == [7]
    assert await editor.apply("bank.py", (await editor.actions("bank.py", 7))[0]) == []
    assert editor.texts["bank.py"] == "\n" + COUNTER + comment


async def test_a_comment_for_a_runs_finding_is_not_called_unused(editor, settings, project):
    write(project, {"bank.py": COUNTER})
    save_last_run(Report([finding(line=6, column=9, region=None, related=())]), settings)
    await editor.type("bank.py")
    assert await editor.apply("bank.py", (await editor.actions("bank.py", 6))[0]) == []
    save_last_run(Report(), settings)
    assert await editor.saved("bank.py") == []


async def test_a_damaged_last_run_is_passed_over(editor, settings):
    write(settings.cache_dir, {"last-run.json": '{"version": 1, "findings": [3]}'})
    assert lines(await editor.type("bank.py")) == [10]
