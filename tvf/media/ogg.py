"""Finding the links of a chained Ogg file, and replacing its comments.

An Ogg file is a run of numbered pages, each with a checksum. Streams may be chained end to end, as a radio
recording is at each new title, and libsndfile reads only the first link.
"""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import BinaryIO

from tvf.media.formats import Report
from tvf.media.framing import Excerpt, find

# The checksum is zlib's with every bit order reversed, so zlib can do the work.
MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def _checksum(data: bytes) -> bytes:
    crc = zlib.crc32(data.translate(MIRRORED), 0xFFFF_FFFF) ^ 0xFFFF_FFFF
    return crc.to_bytes(4, "big").translate(MIRRORED)


CONTINUED, FIRST, LAST = 1, 2, 4
PAGE = struct.Struct("<5sBqII4sB")


@dataclass(frozen=True)
class Page:
    """One page. `lacing` has the lengths of its segments, and a length under 255 ends a packet."""

    flags: int
    granule: int  # the samples so far
    serial: int
    number: int
    lacing: bytes
    body: bytes
    start: int = 0

    @property
    def end(self) -> int:
        return self.start + PAGE.size + len(self.lacing) + len(self.body)

    def packed(self) -> bytes:
        head = PAGE.pack(b"OggS\0", self.flags, self.granule, self.serial, self.number, b"", len(self.lacing))
        whole = head + self.lacing + self.body
        return whole[:22] + _checksum(whole) + whole[26:]


def page_at(file: Excerpt, start: int) -> Page | None:
    """The page that starts here, whether or not its checksum is right."""
    head = file.at(start, PAGE.size + 255)
    if len(head) < PAGE.size or not head.startswith(b"OggS\0"):
        return None
    _, flags, granule, serial, number, _, count = PAGE.unpack_from(head)
    lacing = head[PAGE.size : PAGE.size + count]
    return Page(
        flags, granule, serial, number, lacing, file.at(start + PAGE.size + count, sum(lacing)), start
    )


def pages(file: Excerpt) -> Iterator[Page]:
    """The sound pages of a file, passing over whatever is not one."""
    position = 0
    while position < file.size:
        page = page_at(file, position)
        if page and page.packed() == file.at(position, page.end - position):
            yield page
            position = page.end
        else:
            position = next(find(file, b"OggS\0", position + 1), file.size)


def _link(file: Excerpt, start: int, latest: dict[int, Page], report: Report) -> Excerpt:
    """The link from `start` to the `latest` page of its streams, which is marked as the last.

    Sound is lost if a page is missing or cut. A recorder that merely never marks its last page has lost
    nothing, and neither has a radio recording whose numbers jump between the headers and the first sound.
    """
    last = max(latest.values(), key=lambda page: page.start)
    if not last.flags & LAST:
        following, rest = page_at(file, last.end), file.at(last.end, 4)
        if rest and b"OggS".startswith(rest) and not (following and following.flags & FIRST):
            report.lost("truncated: the Ogg stream stops in the middle of a page")
        else:
            report.note("the Ogg stream has no end mark, so the recording may have been interrupted")
    return Excerpt(file, start, last.start, tail=replace(last, flags=last.flags | LAST).packed())


def links(file: Excerpt, report: Report) -> list[Excerpt]:
    """The links of a chain. An ordinary file has one."""
    found, start, end = [], 0, 0
    latest: dict[int, Page] = {}
    for page in pages(file):
        if page.flags & FIRST and not all(seen.flags & FIRST for seen in latest.values()):
            found.append(_link(file, start, latest, report))
            start, latest = page.start, {}
        before = latest.get(page.serial)
        if before and page.number != before.number + 1 and (before.granule > 0 or page.start != end):
            report.lost(f"damaged at byte {end}: an Ogg page is missing")
        latest[page.serial], end = page, page.end
    if not latest:
        return [file]
    return [*found, _link(file, start, latest, report)]


def header_packets(file: Excerpt) -> list[bytes]:
    """The packets on the pages before the sound.

    Tags are the second packet of a stream. A cover makes it longer than a page, so the pages after it need
    new numbers.
    """
    packets = [b""]
    for page in pages(file):
        position = 0
        for length in page.lacing:
            packets[-1] += page.body[position : position + length]
            position += length
            packets += [b""] * (length < 255)
        if len(packets) > (3 if packets[0].startswith(b"\x01vorbis") else 2):
            break
    return packets[:-1]


def _paged(packet: bytes, like: Page) -> Iterator[Page]:
    lacing = bytes([255] * (len(packet) // 255) + [len(packet) % 255])
    for first in range(0, len(lacing), 255):
        part, body = lacing[first : first + 255], packet[255 * first : 255 * (first + 255)]
        yield Page(CONTINUED if first else 0, -1 if part[-1] == 255 else 0, like.serial, 0, part, body)


def write_with_comments(file: Excerpt, out: BinaryIO, comments: bytes) -> None:
    """Copy a Vorbis or Opus stream, with these comments in place of its own."""
    packets, rest = header_packets(file), pages(file)
    vorbis = packets[0].startswith(b"\x01vorbis")
    packets[1] = b"\x03vorbis" + comments + b"\1" if vorbis else b"OpusTags" + comments
    opening, ended = [next(rest)], 1
    while ended < len(packets):
        ended += sum(length < 255 for length in next(rest).lacing)
    opening += [page for packet in packets[1:] for page in _paged(packet, opening[0])]
    out.writelines(replace(page, number=number).packed() for number, page in enumerate(opening))
    out.writelines(replace(page, number=number).packed() for number, page in enumerate(rest, len(opening)))
