"""The file behind a journal: its lock, writes that survive a crash, and repair after one.

Writes are unbuffered, so each line reaches the operating system at once. A crash can therefore damage only
the last line, which is then called torn.
"""

from __future__ import annotations

import codecs
import contextlib
import errno
import io
import json
import os
import sys
import time
import warnings
import weakref
from collections.abc import Callable
from typing import Any, BinaryIO, NamedTuple

from scipy.optimize import OptimizeWarning

from .journal_format import (
    JOURNAL_FORMAT_NAME,
    JOURNAL_FORMAT_VERSION,
    DamagedLine,
    first_difference,
    to_json,
)

# A new line is synced to disk if more than this time has passed since the last sync. So every slow
# evaluation is synced. Fast ones are cheaper to repeat after a power cut than to sync one by one.
SYNC_INTERVAL_SECONDS = 1.0

# On Windows other programs cannot read a locked byte, so we lock one that lies far beyond the end.
WINDOWS_LOCK_OFFSET = 2**40

_open_files: weakref.WeakSet[io.FileIO] = weakref.WeakSet()

# Takes the parsed JSON of a line after the header, and the line's offset in bytes. It may raise DamagedLine.
LineHandler = Callable[[Any, int], None]
HeaderHandler = Callable[[dict[str, Any]], None]


class _Extent(NamedTuple):
    """How much of a file is valid."""

    has_header: bool
    valid_end: int  # the offset after the last valid line
    ends_with_newline: bool  # whether that line does
    is_torn: bool  # whether a torn line follows it


class JournalFile:
    """A journal's file. Call `lock` and `load` before `append`."""

    def __init__(self, filename: str, read_only: bool = False) -> None:
        """The file is created if it does not exist, unless it is `read_only`."""
        self._filename = filename
        self._last_sync_time = time.monotonic()
        self._file = io.FileIO(filename, "r" if read_only else "a+")
        _open_files.add(self._file)

    def lock(self) -> None:
        """Take an exclusive lock, or raise a ValueError if another solve has it.

        The operating system releases the lock when the process ends, even if it is killed.
        """
        try:
            if sys.platform == "win32":
                import msvcrt

                self._file.seek(WINDOWS_LOCK_OFFSET)
                msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise self.refusal(
                    "is in use by another solve", "Wait for it, or choose another path"
                ) from None
            warnings.warn(
                f"journal '{self._filename}' cannot be locked ({error}). "
                "Let only one solve use it at a time.",
                OptimizeWarning,
                stacklevel=5,
            )

    def load(self, problem: dict[str, Any], on_line: LineHandler) -> None:
        """Check that the header describes `problem`, and pass each further line to `on_line`.

        A file of another problem or a damaged one raises a ValueError, and is left unchanged. Otherwise a
        torn last line is removed, and a missing header or last newline is written.
        """
        header = {"format": JOURNAL_FORMAT_NAME, "version": JOURNAL_FORMAT_VERSION, **problem}
        header_text = to_json(header)

        def check_problem(found: dict[str, Any]) -> None:
            difference = first_difference(found, header)
            if difference is not None:
                raise self.refusal(
                    f"belongs to another problem: {difference}",
                    "Repeat the call that wrote it, or choose another path. If the functions are the same, "
                    "the option evaluations takes its path, and starts from its data",
                )

        extent = self.read(check_problem, on_line, header_text)
        # Blank lines may stay after a valid line.
        if extent.is_torn or not extent.has_header:
            self._file.truncate(extent.valid_end)
        self._prepare_for_appending(header_text, extent.has_header, extent.ends_with_newline)

    def read(self, on_header: HeaderHandler, on_line: LineHandler, header_text: bytes = b"") -> _Extent:
        """Pass on the header and each further line, and change nothing. A damaged file raises a ValueError.

        A first line that is not JSON is accepted only as the beginning of `header_text`.
        """
        has_header = False
        end = 0  # the offset after the last line that was read
        valid_end = 0
        ends_with_newline = True
        torn_line_number = None
        with self._reader_at(0) as lines:
            for line_number, line in enumerate(lines, 1):
                offset = end
                end += len(line)
                text = line.removeprefix(codecs.BOM_UTF8).strip()
                if not text:
                    continue
                if torn_line_number is not None:  # It was not the last line, so a crash does not explain it.
                    raise self._damage_error(torn_line_number, "it is not JSON")
                try:
                    fields = json.loads(text.decode())
                except (ValueError, RecursionError):
                    if not has_header:
                        self._check_torn_header(text, header_text)
                    torn_line_number = line_number
                    continue
                if has_header:
                    self._handle_line(on_line, fields, line_number, offset)
                else:
                    self._check_format(fields)
                    on_header(fields)
                    has_header = True
                valid_end = end
                ends_with_newline = line.endswith(b"\n")
        return _Extent(has_header, valid_end, ends_with_newline, is_torn=torn_line_number is not None)

    def read_line_at(self, offset: int) -> Any:
        """The parsed JSON of the line that starts at this offset."""
        with self._reader_at(offset) as lines:
            return json.loads(lines.readline())

    def append(self, text: bytes) -> None:
        """Write one line, which is given without its newline."""
        self._write(text + b"\n")
        if time.monotonic() - self._last_sync_time > SYNC_INTERVAL_SECONDS:
            self._sync()

    def append_all(self, texts: list[bytes]) -> None:
        """Write these lines and sync them to disk. If the write fails, none of them stays."""
        end = self._file.seek(0, os.SEEK_END)
        try:
            self._write(b"".join(text + b"\n" for text in texts))
        except OSError:
            self._file.truncate(end)
            raise
        self._sync()

    def _sync(self) -> None:
        with contextlib.suppress(OSError):  # Some file systems do not support fsync.
            os.fsync(self._file.fileno())
        self._last_sync_time = time.monotonic()

    def close(self) -> None:
        self._file.close()

    def _reader_at(self, offset: int) -> BinaryIO:
        """A buffered reader that starts at this offset. Closing it leaves the file open and locked."""
        self._file.seek(offset)
        return open(self._file.fileno(), "rb", closefd=False)

    def _write(self, data: bytes) -> None:
        try:
            while data:
                n_written = self._file.write(data)
                data = data[n_written:]
        except OSError as error:
            message = (
                f"cannot write to the journal ({error.strerror}). "
                "The solve can be resumed from the evaluations that it already contains"
            )
            raise OSError(error.errno, message, self._filename) from None

    def _prepare_for_appending(self, header_text: bytes, has_header: bool, ends_with_newline: bool) -> None:
        self._file.seek(0, os.SEEK_END)
        if not has_header:
            self._write(header_text + b"\n")
        elif not ends_with_newline:
            self._write(b"\n")

    def _handle_line(self, on_line: LineHandler, fields: Any, line_number: int, offset: int) -> None:
        try:
            on_line(fields, offset)
        except DamagedLine as error:
            raise self._damage_error(line_number, str(error)) from None

    def _check_torn_header(self, text: bytes, header_text: bytes) -> None:
        """Refuse a file whose first line is not JSON, unless that line is the beginning of our own header."""
        if header_text.startswith(text):
            return
        if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            raise self.refusal("is not a journal in UTF-8", "Save it as UTF-8, or choose another path")
        raise self._not_a_journal_error()

    def _check_format(self, found: Any) -> None:
        if not isinstance(found, dict) or found.get("format") != JOURNAL_FORMAT_NAME:
            raise self._not_a_journal_error()
        version = found.get("version")
        if version != JOURNAL_FORMAT_VERSION:
            raise self.refusal(
                f"has format version {version!r}, but this release reads version {JOURNAL_FORMAT_VERSION}",
                "Upgrade rsqp-scipy, or choose another path",
            )

    def _not_a_journal_error(self) -> ValueError:
        return self.refusal("is not a journal of rsqp", "Choose another path")

    def _damage_error(self, line_number: int, reason: str) -> ValueError:
        return self.refusal(
            f"is damaged at line {line_number}: {reason}", "Delete that line to keep the others"
        )

    def refusal(self, fault: str, advice: str) -> ValueError:
        return ValueError(f"journal '{self._filename}' {fault}. The file is unchanged. {advice}.")


def _close_files_in_child() -> None:
    """Close the journals in a forked process, which would otherwise keep the lock if the solve is killed."""
    for file in list(_open_files):
        file.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_files_in_child)
