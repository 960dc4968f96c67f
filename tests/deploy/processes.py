"""Real processes on the loopback interface, and waiting for them."""

import itertools
import os
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BINARY = Path(
    os.environ.get("FLAGCAST_BINARY", ROOT / "target/debug/flagcast")
).resolve()

# Below the ephemeral range, so that no outgoing connection takes one meanwhile.
_ports = itertools.cycle(range(30001, 32001))


def free_address():
    for port in itertools.islice(_ports, 2000):
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return f"127.0.0.1:{port}"
    raise AssertionError("no port is free")


def eventually(condition, what, seconds=60):
    """Returns the condition's first true value. A refused connection counts as false."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            value = condition()
        except OSError as error:
            value, last = None, error
        else:
            last = value
        if value:
            return value
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}: {last!r}"
        time.sleep(0.1)


class CommandFailed(AssertionError):
    pass


def run(*command, timeout=300, **options):
    """Returns the output of a command that must succeed."""
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=timeout, check=False, **options
    )
    if done.returncode:
        raise CommandFailed(f"{command}:\n{done.stdout}{done.stderr}")
    return done.stdout


def replaced(text, replacements):
    for old, new in replacements.items():
        text = text.replace(old, str(new))
    return text


class Process:
    """Of the test's own variables, it gets only PATH."""

    def __init__(self, command, env, log):
        self.command = [str(word) for word in command]
        self.env = {"PATH": os.environ["PATH"], **env}
        self.log = log
        self.start()

    def start(self):
        with self.log.open("a") as log:
            self.child = subprocess.Popen(
                self.command,
                env=self.env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def output(self):
        return self.log.read_text()

    def logs(self, text):
        eventually(lambda: text in self.output(), f"{text!r} in {self.log}")

    def wait(self, seconds=60):
        return self.child.wait(seconds)

    def terminate(self, seconds=60):
        self.child.terminate()
        return self.wait(seconds)

    def kill(self):
        self.child.kill()
        self.wait()


@contextmanager
def processes_in(folder):
    """Gives a way to start processes, and ends them. A failed test shows their last words."""
    started = []

    def spawn(command, env=None):
        log = folder / f"{len(started)}.log"
        started.append(Process(command, env or {}, log))
        return started[-1]

    try:
        yield spawn
    finally:
        for process in started:
            process.kill()
            print(process.command, process.output()[-3000:], sep="\n")
