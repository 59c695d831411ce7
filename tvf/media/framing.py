"""Reading part of a file as a file, finding files that were joined, and noticing one that was cut.

Decoders stop without complaint at the end of the first of two joined files, and at the end of half a file.
The bytes tell us more.
"""

import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from tvf.media.formats import Report


class Excerpt(io.RawIOBase):
    """The bytes from `start` to `end` of a file, between a `head` and a `tail` of our own, as a file to read."""

    def __init__(
        self, file: Any, start: int = 0, end: int | None = None, head: bytes = b"", tail: bytes = b""
    ) -> None:
        self.file, self.name, self.start, self.head, self.tail = file, file.name, start, head, tail
        available = file.seek(0, io.SEEK_END)
        self.length = (available if end is None else end) - start
        self.size, self.position = len(head) + self.length + len(tail), 0
        self.whole = getattr(file, "whole", True) and self.length == available and not (head or tail)

    def at(self, position: int, count: int) -> bytes:
        """Up to `count` bytes from `position`."""
        data = self.head[position : position + count]
        inside = max(position - len(self.head), 0)
        if inside < self.length:
            self.file.seek(self.start + inside)
            data += self.file.read(min(count - len(data), self.length - inside))
        return data + self.tail[max(inside - self.length, 0) :][: count - len(data)]

    def readinto(self, buffer: Any) -> int:
        data = self.at(self.position, len(buffer))
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = max(offset + (0, self.position, self.size)[whence], 0)
        return self.position

    def seekable(self) -> bool:
        return True

    def readable(self) -> bool:
        return True


def native_name(path: Path | str) -> str | bytes:
    """A file's name as libsndfile can open it, whatever its characters."""
    return str(path) if os.name == "nt" else os.fsencode(path)


STRIDE = 2**20


def pieces(file: Excerpt, start: int = 0, end: int | None = None) -> Iterator[bytes]:
    """A stretch of a file, a megabyte at a time."""
    end = file.size if end is None else end
    return (file.at(position, min(STRIDE, end - position)) for position in range(start, end, STRIDE))


def copy(file: Excerpt, out: BinaryIO, start: int = 0, end: int | None = None) -> None:
    """Write a stretch of a file to another."""
    out.writelines(pieces(file, start, end))


def find(file: Excerpt, pattern: bytes, start: int = 0) -> Iterator[int]:
    """Each place, from `start` on, where a regular expression of under 64 bytes matches."""
    for position in range(start, file.size, STRIDE):
        matches = re.finditer(pattern, file.at(position, STRIDE + 64), re.DOTALL)
        yield from (position + match.start() for match in matches if match.start() < STRIDE)


# MP3, FLAC, WavPack and MP4 files that were joined with `cat` each keep their header. The patterns are too
# long to turn up by chance.
ID3_START = rb"ID3[\x02-\x04]\x00[\x00\x10\x40\x80][\x00-\x7f]{4}[A-Z][A-Z0-9]{2}"
FLAC_START = rb"fLaC[\x00\x80]\x00\x00\x22"
WAVPACK_START = rb"wvpk.{5}\x04.{6}\0{4}(?!\0{4}).{5}[\x08-\x0f\x18-\x1f]"  # the first block of sample zero


def after_id3(file: Excerpt, position: int = 0) -> int:
    """The end of any ID3v2 tags at `position`. Their sizes use seven bits of each byte."""
    while len(head := file.at(position, 10)) == 10 and head.startswith(b"ID3"):
        footer = 10 if head[5] & 0x10 else 0
        position += 10 + footer + sum(byte << 7 * i for i, byte in enumerate(head[:5:-1]))
    return position


def boxes(file: Excerpt) -> Iterator[tuple[bytes, int]]:
    """The name and the position of each outer box of an MP4 file."""
    position, size = 0, 8
    while size >= 8 and len(head := file.at(position, 16)) >= 8:
        yield head[4:8], position
        size = int.from_bytes(head[8:] if head.startswith(b"\0\0\0\1") else head[:4])
        position += size


def joined_files(file: Excerpt) -> list[Excerpt]:
    """The MP3, FLAC, WavPack or MP4 files that lie end to end in this one. Usually that is just itself."""
    starts, sound = [0], after_id3(file)
    if file.at(sound, 4) == b"fLaC":
        starts += find(file, FLAC_START, sound + 4)
    elif file.at(0, 4) == b"wvpk":
        starts += list(find(file, WAVPACK_START))[1:]
    elif file.at(4, 4) == b"ftyp":
        starts = [position for name, position in boxes(file) if name == b"ftyp"]
    elif file.at(sound, 1) == b"\xff":
        for position in find(file, ID3_START, sound):
            if position > sound and file.at(sound := after_id3(file, position), 1) == b"\xff":
                starts.append(position)
    return [Excerpt(file, start, end) for start, end in zip(starts, [*starts[1:], file.size])]


# Matroska is a tree of elements, each with a name and a size. Both are numbers whose leading zeros give their
# width, and a size of all ones means "unknown", which is what a browser writes as it records.
SEGMENT, CLUSTER, CUES = b"\x18\x53\x80\x67", b"\x1f\x43\xb6\x75", b"\x1c\x53\xbb\x6b"


def _element(head: bytes) -> tuple[bytes, int, int | None] | None:
    """The name, header length and size of the Matroska element that starts so, if it is one."""
    named = 9 - int.from_bytes(head[:1]).bit_length()
    sized = 9 - head[named].bit_length() if named <= 4 and named < len(head) else 9
    if sized > 8:
        return None
    ones = (1 << 7 * sized) - 1
    size = int.from_bytes(head[named : named + sized]) & ones
    return head[:named], named + sized, None if size == ones else size


def _check_matroska(file: Excerpt, report: Report) -> None:
    position, end, indexed = 0, None, False  # the index comes after the sound, or before it all
    while position < (end or file.size) and (element := _element(file.at(position, 12))):
        name, header, size = element
        following = position + header + (0 if name in (SEGMENT, CLUSTER) else size or 0)
        end = following + size if name == SEGMENT and size else end
        indexed = name == CUES or (indexed and name != CLUSTER)
        if following > min(end or file.size, file.size):
            break
        position = following
    if position == (end or file.size) or (indexed and not any(find(file, re.escape(CLUSTER), position))):
        return
    if end and end > file.size:
        report.lost(f"truncated: the header promises {end} bytes, and {file.size} are there")
    elif end or any(find(file, re.escape(CLUSTER), position)):
        report.lost(f"damaged at byte {position}")
    else:
        report.note("the recording stops in the middle of a packet")


def _promised_end(file: Excerpt, head: bytes) -> int:
    """Where an AVI or ASF file says that its packets end.

    AVI and ASF state the size of the part that holds the packets. A transport stream states nothing, but its
    packets are all of one size.
    """
    if head.startswith(b"\x30\x26\xb2\x75"):
        data = int.from_bytes(head[16:24], "little")
        return data + int.from_bytes(file.at(data + 16, 8), "little") if data < file.size else 0
    position = end = 0
    while len(chunk := file.at(position, 12)) == 12 and head[8:12] == b"AVI ":
        size = int.from_bytes(chunk[4:8], "little")
        if chunk[8:] == b"movi" and size < 2**32 - 1:
            end = position + 8 + size
        position += 12 if chunk.startswith(b"RIFF") else 8 + size + size % 2
        if not size:
            break
    return end


def check_whole(file: Excerpt, report: Report) -> None:
    """Report a Matroska, AVI, ASF or transport stream file whose own sizes show that some of it is gone."""
    head = file.at(0, 400)
    if head.startswith(b"\x1a\x45\xdf\xa3"):
        _check_matroska(file, report)
    elif (end := _promised_end(file, head)) > file.size + 1:
        report.lost(f"truncated: the header promises {end} bytes, and {file.size} are there")
    elif (head[::188] == b"GGG" and file.size % 188) or (head[4::192] == b"GGG" and file.size % 192):
        report.note("the recording stops in the middle of a packet")
