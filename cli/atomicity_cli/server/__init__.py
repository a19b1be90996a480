"""`atomicity server`: the language server."""

import argparse
import os
import sys


def configure(parser: argparse.ArgumentParser) -> None:
    # Several clients pass this flag without being asked to.
    parser.add_argument("--stdio", action="store_true", help=argparse.SUPPRESS)


def run(args: argparse.Namespace) -> int:
    from atomicity_cli.server.protocol import Server

    protocol_output = sys.stdout.buffer
    # One stray print would corrupt the protocol.
    sys.stdout = sys.stderr
    server = Server()
    server.start_io(sys.stdin.buffer, protocol_output)
    sys.stderr.flush()
    # An analysis may still be running, and editors kill a server that lingers.
    os._exit(0 if server.was_shut_down else 1)
