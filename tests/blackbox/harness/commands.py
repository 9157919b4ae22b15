"""The binary's commands that run to an end."""

import subprocess

from .gateway import binary


def run(*arguments, **options):
    return subprocess.run([binary(), *arguments], capture_output=True, text=True, timeout=60, **options)


def scan(root, *flags):
    """What a successful `bucketgate scan` prints."""
    done = run("scan", root, *flags)
    assert done.returncode == 0, done.stderr
    return done.stdout
