"""The conversation with the editor. Analysis runs on one other thread, so this one always listens."""

import asyncio
import contextlib
import time
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from lsprotocol import types
from pygls.exceptions import JsonRpcException
from pygls.lsp.server import LanguageServer
from pygls.uris import to_fs_path

from atomicity_cli.main import version
from atomicity_cli.server.features import Features
from atomicity_cli.server.workspace import Batch, Buffer, News, Workspace
from atomicity_report.formats.view import printable

T = TypeVar("T")

# Not every client can watch files, so the server looks for itself: at most this often, in seconds,
# and for at most this share of its time.
_POLL_INTERVAL = 1.0
_POLL_SHARE = 0.02
# Seconds after which the editor is told that an analysis is under way.
_QUIET_SECONDS = 1.0


class Server(LanguageServer):
    def __init__(self) -> None:
        # Whole texts, because pygls also splits lines at form feeds and so misplaces partial edits.
        super().__init__("atomicity", version(), text_document_sync_kind=types.TextDocumentSyncKind.Full)
        self.was_shut_down = False
        self._analyst = ThreadPoolExecutor(max_workers=1)
        self._batch = Batch()
        self._draining: asyncio.Task[None] | None = None
        self._polling: asyncio.Task[None] | None = None
        self._poll_interval = _POLL_INTERVAL
        self._has_analyzed = False
        self._announcements: set[asyncio.Task[None]] = set()
        self._register()

    def _register(self) -> None:
        @self.feature(types.INITIALIZE)
        def initialize(params: types.InitializeParams) -> None:
            self._projects = Workspace(self.workspace.position_codec)
            self._batch.overrides = _overrides(params.initialization_options)
            self._polling = asyncio.create_task(self._poll())

        @self.feature(types.SHUTDOWN)
        def shutdown(params: None) -> None:
            self.was_shut_down = True

        @self.feature(types.TEXT_DOCUMENT_DID_OPEN)
        def did_open(params: types.DidOpenTextDocumentParams) -> None:
            self._edited(params.text_document.uri)

        @self.feature(types.TEXT_DOCUMENT_DID_CHANGE)
        def did_change(params: types.DidChangeTextDocumentParams) -> None:
            self._edited(params.text_document.uri)

        @self.feature(types.TEXT_DOCUMENT_DID_CLOSE)
        def did_close(params: types.DidCloseTextDocumentParams) -> None:
            if path := _path(params.text_document.uri):
                self._batch.edits[path] = None
                self._wake()

        @self.feature(types.TEXT_DOCUMENT_DID_SAVE)
        def did_save(params: types.DidSaveTextDocumentParams) -> None:
            self._wake(rescan=True)

        @self.feature(types.WORKSPACE_DID_CHANGE_WATCHED_FILES)
        def did_change_files(params: types.DidChangeWatchedFilesParams) -> None:
            self._wake(rescan=True)

        @self.feature(types.WORKSPACE_DID_CHANGE_CONFIGURATION)
        def did_change_configuration(params: types.DidChangeConfigurationParams) -> None:
            if isinstance(params.settings, dict) and "atomicity" in params.settings:
                self._batch.overrides = _overrides(params.settings)
            self._wake(rescan=True)

        quick_fixes = types.CodeActionOptions(code_action_kinds=[types.CodeActionKind.QuickFix])

        @self.feature(types.TEXT_DOCUMENT_CODE_ACTION, quick_fixes)
        async def code_action(params: types.CodeActionParams) -> list[types.CodeAction] | None:
            if params.context.only and types.CodeActionKind.QuickFix not in params.context.only:
                return None
            return await self._ask(params, lambda features, name: features.code_actions(name, params.range))

        @self.feature(types.TEXT_DOCUMENT_HOVER)
        async def hover(params: types.HoverParams) -> types.Hover | None:
            formats = _capability(self.client_capabilities, "text_document.hover.content_format") or ()
            markdown = types.MarkupKind.Markdown in formats
            return await self._ask(
                params, lambda features, name: features.hover(name, params.position, markdown)
            )

        @self.feature(types.TEXT_DOCUMENT_INLAY_HINT)
        async def inlay_hint(params: types.InlayHintParams) -> list[types.InlayHint] | None:
            return await self._ask(params, lambda features, name: features.inlay_hints(name, params.range))

    def _edited(self, uri: str) -> None:
        document, path = self.workspace.get_text_document(uri), _path(uri)
        if path and (
            path.suffix in (".py", ".pyw") or document.language_id == "python" and path.suffix != ".pyi"
        ):
            self._batch.edits[path] = Buffer(uri, document.source.removeprefix("\ufeff"), document.version)
            self._wake()

    def _wake(self, rescan: bool = False) -> None:
        self._batch.rescan |= rescan
        if self._draining is None or self._draining.done():
            self._draining = asyncio.create_task(self._drain())

    async def _drain(self) -> None:
        """There is no delay to wait for more typing: edits made during one analysis share the next."""
        while self._batch != Batch() and not self.was_shut_down:
            batch, self._batch = self._batch, Batch()
            uris = [*self.workspace.folders, self.workspace.root_uri]
            folders = [path for uri in uris if uri and (path := _path(uri))]
            started = time.monotonic()
            analysis = asyncio.wrap_future(self._analyst.submit(self._projects.apply, batch, folders))
            if _capability(self.client_capabilities, "window.work_done_progress"):
                # The first analysis reads the whole project.
                is_first = bool(batch.edits) and not self._has_analyzed
                announcement = asyncio.create_task(self._announce(analysis, at_once=is_first))
                self._announcements.add(announcement)
                announcement.add_done_callback(self._announcements.discard)
            self._has_analyzed |= bool(batch.edits)
            news = await analysis
            if not batch.edits and not news.diagnostics:
                self._poll_interval = min(30, max(_POLL_INTERVAL, (time.monotonic() - started) / _POLL_SHARE))
            self._tell(news)
        self._analyst.submit(self._projects.warm_up)

    async def _announce(self, analysis: asyncio.Future[News], at_once: bool) -> None:
        """Silence would read as a clean project. Diagnostics never wait for the client's answer to this."""
        if not at_once:
            await asyncio.wait([analysis], timeout=_QUIET_SECONDS)
            if analysis.done():
                return
        token = str(uuid.uuid4())
        with contextlib.suppress(JsonRpcException):
            await self.window_work_done_progress_create_async(types.WorkDoneProgressCreateParams(token))
            self.progress(types.ProgressParams(token, types.WorkDoneProgressBegin("atomicity: checking")))
            await asyncio.wait([analysis])
            self.progress(types.ProgressParams(token, types.WorkDoneProgressEnd()))

    async def _poll(self) -> None:
        while not self.was_shut_down:
            await asyncio.sleep(self._poll_interval)
            self._wake(rescan=True)

    async def _ask(self, params: Any, question: Callable[[Features, str], T]) -> T | None:
        """Answer from an analysis of every edit that came before the request."""
        path = _path(params.text_document.uri)
        if self._draining:
            await asyncio.shield(self._draining)

        def answer() -> T | None:
            features = self._projects.features(path) if path else None
            return question(features, features.project.name(path)) if features and path else None

        return await asyncio.wrap_future(self._analyst.submit(answer))

    def _tell(self, news: News) -> None:
        if self.was_shut_down:
            return
        for text in news.log:
            self.window_log_message(types.LogMessageParams(types.MessageType.Warning, text))
        for text in news.errors:
            message = f"atomicity: {printable(text)}"
            self.window_show_message(types.ShowMessageParams(types.MessageType.Error, message))
        for diagnostics in news.diagnostics:
            self.text_document_publish_diagnostics(diagnostics)
        if news.hints_changed and _capability(
            self.client_capabilities, "workspace.inlay_hint.refresh_support"
        ):
            self.workspace_inlay_hint_refresh(None)


def _path(uri: str) -> Path | None:
    name = to_fs_path(uri) if uri.startswith("file:") else None
    return Path(name) if name else None


def _overrides(options: object) -> Mapping[str, object]:
    """Settings from the editor, bare or under "atomicity". Lua sends an empty table as a list."""
    if isinstance(options, dict):
        options = options.get("atomicity", options)
    return options if isinstance(options, dict) else {}


def _capability(capabilities: object, name: str) -> Any:
    for part in name.split("."):
        capabilities = getattr(capabilities, part, None)
    return capabilities
