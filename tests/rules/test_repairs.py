"""The exact text that each fix leaves, which must then be clean."""

import textwrap

import pytest

from atomicity_cli.main import main
from linting import write

HEAD = """\
import threading

class Shop:
    def __init__(self):
        self._lock = threading.Lock()
        self._ready = threading.Condition(self._lock)
        self.stock = 0
        self.orders = {}
        self.queue = []

    def put(self, key):
        with self._lock:
            self.stock += 1
            self.orders[key] = 1
            self.queue.append(key)
            self._ready.notify()

"""
UNSAFE = ("--unsafe-fixes",)
REPAIRS = {
    "copy": (
        (),
        """
        def total(self):
            return [n for n in self.orders.values( )]  # all
        """,
        """
        def total(self):
            return [n for n in list(self.orders.values( ))]  # all
        """,
    ),
    "with": (
        (),
        """
        def log(self, file):
            self._lock.acquire()  # slow
            file.write('''a
            b''')

            file.flush()
            self._lock.release()
            return 1
        """,
        """
        def log(self, file):
            with self._lock:  # slow
                file.write('''a
            b''')

                file.flush()
            return 1
        """,
    ),
    "while": (
        (),
        """
        def take(self):
            with self._ready:
                if not self.queue:
                    self._ready.wait()
                return self.queue.pop()
        """,
        """
        def take(self):
            with self._ready:
                while not self.queue:
                    self._ready.wait()
                return self.queue.pop()
        """,
    ),
    "lock": (
        UNSAFE,
        """
        def sell(self):
            print( 'one' )
            if self.stock > 0:
                # The last one.
                self.stock -= 1
            print('two')
        """,
        """
        def sell(self):
            print( 'one' )
            with self._lock:
                if self.stock > 0:
                    # The last one.
                    self.stock -= 1
            print('two')
        """,
    ),
    "annotation": (
        ("--mode=mama", "--select=upgrade-deadlock"),
        """
        def sell(self):
            if self.stock > 0:
                self.stock -= 1
        """,
        """
        def sell(self):
            # atomicity: acquire self.stock
            if self.stock > 0:
                self.stock -= 1
        """,
    ),
}
STYLES = {
    "plain": str.encode,
    "tabs and CRLF": lambda text: text.replace("    ", "\t").replace("\n", "\r\n").encode("utf-8-sig"),
}


def shop(method):
    return HEAD + textwrap.indent(textwrap.dedent(method), "    ")


@pytest.fixture
def fix(tmp_path, monkeypatch):
    def run(content, *options):
        _, path = write(tmp_path, {"pyproject.toml": "", "shop.py": content})
        monkeypatch.chdir(tmp_path)
        return main(["check", "--no-cache", "--fix", *options]), path.read_bytes()

    return run


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("name", REPAIRS)
def test_repair(fix, name, style):
    options, before, after = REPAIRS[name]
    save = STYLES[style]

    assert fix(save(shop(before)), *options) == (0, save(shop(after)))


def test_a_lock_is_added_only_when_asked_for(fix):
    content = shop(REPAIRS["lock"][1]).encode()

    assert fix(content) == (1, content)


@pytest.mark.parametrize(
    "method",
    [
        "def sell(self):\n    old = self.stock\n    self.put(1)\n    self.stock = old - 1\n",
        "def sell(self):\n    old = self.stock\n    yield\n    self.stock = old - 1\n",
        "def sell(self):\n    self.stock -= 1\ndef both(self):\n    with self._lock:\n        self.sell()\n"
        "def alone(shop: 'Shop', other: 'Shop'):\n    other.sell()\n",
    ],
    ids=["takes it again", "suspends", "a caller holds it"],
)
def test_no_lock_is_added_where_it_could_deadlock(fix, method):
    content = shop(method).encode()

    assert fix(content, *UNSAFE) == (1, content)
